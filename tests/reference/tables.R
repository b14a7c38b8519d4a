# Writes the made-up tables that tests/data/test_typed_files.py reads. Run it in this folder.
trial <- data.frame(
  id = c("007", "012", "100"),
  centre = c("Z\u00fcrich", NA, "Basel"),
  dose = c(2.5, NA, 1200.25),
  died = c(1L, 0L, 1L),
  seen = as.Date(c("2024-01-31", "2024-02-01", NA))
)
kinds <- data.frame(
  stage = factor(c("low", "high"), c("low", "high")),
  ill = c(TRUE, NA),
  count = c(NA, 3L),
  at = as.POSIXct(c("2024-07-01 09:30", NA), tz = "Europe/Zurich"),
  stay = as.difftime(c(1.5, 2), units = "weeks"),
  row.names = c("first", "second")
)
kinds$arm <- structure(c(2, 1), labels = c(placebo = 1, drug = 2),
                       class = c("haven_labelled", "vctrs_vctr", "double"))
level <- 0.95
saveRDS(structure(trial, class = c("tbl_df", "tbl", "data.frame")), "trial.rds")
save(trial, kinds, level, file = "tables.RData")
