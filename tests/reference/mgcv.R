# mgcv's REML fits of the melanoma data on hazardzoo's bases, penalties and grid.
# From the project's root: Rscript tests/reference/mgcv.R (Debian: r-cran-mgcv, r-cran-jsonlite).
library(mgcv)
library(survival)

grid <- seq(0, 5600, by = 200)
time_knots <- seq(0, 5600, length.out = 10)
data <- read.csv("hazardzoo/datasets/melanoma.csv")
data$died <- as.integer(data$status == 1)
rows <- survSplit(Surv(time, died) ~ ., data, cut = grid[-1], start = "start", episode = "cell")
rows$mid <- grid[rows$cell] + 100
rows$exposure <- rows$time - rows$start

# A cubic P-spline on evenly spaced knots continues them three steps beyond each end.
extended <- function(k) c(k[1] - (3:1) * diff(k)[1], k, k[length(k)] + (1:3) * diff(k)[1])
thickness_knots <- seq(min(data$thickness), max(data$thickness), length.out = 8)
times <- seq(100, 5500, by = 600)
thicknesses <- c(0.5, 1, 2, 4, 8, 16)

report <- function(fit) {
  design <- function(mid = 1000, thickness = 2, ulcer = 0, sex = 0) {
    predict(fit, data.frame(mid, thickness, ulcer, sex, exposure = 1), type = "lpmatrix")
  }
  curve <- function(X) {
    list(
      value = drop(X %*% coef(fit)),
      se = sqrt(rowSums((X %*% fit$Vp) * X)),
      sandwich_se = sqrt(rowSums((X %*% fit$Ve) * X))
    )
  }
  list(
    over_time = curve(design(mid = times)),
    over_thickness = curve(design(thickness = thicknesses)),
    ulcer = curve(design(mid = times, ulcer = 1) - design(mid = times)),
    sex = curve(design(sex = 1) - design()),
    edf = sapply(fit$smooth, function(s) sum(fit$edf[s$first.para:s$last.para])),
    total_edf = sum(fit$edf)
  )
}

control <- gam.control(newton = list(conv.tol = 1e-9))
pspline <- gam(
  died ~ sex + s(mid, bs = "ps", k = 12) + s(thickness, bs = "ps", k = 10) +
    s(mid, by = ulcer, bs = "ps", k = 12) + offset(log(exposure)),
  poisson, rows, method = "REML", control = control,
  knots = list(mid = extended(time_knots), thickness = extended(thickness_knots))
)
cubic <- gam(
  died ~ sex + ulcer + s(mid, bs = "cr", k = 10) + s(thickness, bs = "cr", k = 6) +
    offset(log(exposure)),
  poisson, rows, method = "REML", control = control,
  knots = list(mid = c(0, 200, 500, 900, 1400, 2000, 2700, 3500, 4500, 5600),
               thickness = c(0.1, 1, 2, 4, 8, 17.42))
)

cgd <- read.csv("hazardzoo/datasets/cgd.csv")
cgd$id <- factor(cgd$id)
frailty <- gam(
  status ~ treat + s(id, bs = "re") + offset(log(tstop - tstart)),
  poisson, cgd, method = "REML", control = control
)

jsonlite::write_json(
  list(
    mgcv = as.character(packageVersion("mgcv")), times = times, thicknesses = thicknesses,
    pspline = report(pspline), cubic = report(cubic),
    frailty = list(
      treat = coef(frailty)[[2]], se = sqrt(frailty$Vp[2, 2]), sandwich_se = sqrt(frailty$Ve[2, 2]),
      sd = 1 / sqrt(frailty$sp[[1]]), edf = sum(frailty$edf[-(1:2)]),
      effects = unname(coef(frailty)[3:12])
    )
  ),
  "tests/reference/mgcv.json", digits = 8, auto_unbox = TRUE, pretty = TRUE
)
