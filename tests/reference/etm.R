# Nelson-Aalen (survival) and Aalen-Johansen (etm) estimates for etm's reversible sir.cont data.
# From the project's root: Rscript tests/reference/etm.R (Debian: r-cran-etm, r-cran-jsonlite).
library(etm)
library(survival)

data(sir.cont)
stays <- sir.cont[order(sir.cont$id, sir.cont$time), ]
stays <- stays[stays$id %in% unique(stays$id)[1:150], ]
stays$entry <- ave(stays$time, stays$id, FUN = function(t) c(0, t[-length(t)]))
stays <- stays[!stays$id %in% stays$id[stays$entry == stays$time], ]
stays <- data.frame(id = stays$id, entry = stays$entry, exit = stays$time, from = stays$from, to = stays$to)

possible <- rbind(c(FALSE, TRUE, TRUE), c(TRUE, FALSE, TRUE), FALSE)
fit <- etm(stays, c("0", "1", "2"), possible, "cens", s = 0, covariance = FALSE)
start <- c(table(stays$from[stays$entry == 0]) / sum(stays$entry == 0), 0)
times <- c(2, 5, 10, 20, 50)
weaning <- survfit(Surv(entry, exit, to == "0") ~ 1, stays[stays$from == 1, ])

jsonlite::write_json(
  list(
    source = "First patients of sir.cont in the R package etm (MIT licence); Beyersmann et al. (2006)",
    stays = as.list(stays), times = times,
    states = t(sapply(times, function(t) start %*% fit$est[, , findInterval(t, fit$time)])),
    weaning = weaning$cumhaz[findInterval(times, weaning$time)]
  ),
  "tests/reference/etm.json", digits = 10, auto_unbox = TRUE
)
