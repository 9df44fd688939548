# Writes the files in this folder: Rscript make.R
d <- data.frame(
  int = c(1L, NA, 3L, 4L), flag = c(TRUE, NA, FALSE, TRUE), text = c("é", NA, "NA", "b"),
  level = factor(c("lo", NA, "hi", "lo"), c("lo", "hi")), deferred = as.character(c(1, NA, 3, 4)),
  day = as.Date(c("2020-01-02", NA, "2020-01-04", "2020-01-05")),
  moment = as.POSIXct(c(0, NA, 60, 120), tz = "UTC", origin = "1970-01-01")
)
d$declared <- structure(
  c(1, -9, 97, 2), labels = c(low = 1, high = 2, refused = -9), na_values = -9,
  na_range = c(90, 99), class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
)
bits <- writeBin(c(1L, 2097152L, 0L, NA, 3L, 2097152L, 5L, 0L), raw(), endian = "little")
d$long <- structure(readBin(bits, "double", 4, endian = "little"), class = "integer64")
d$scaled <- scale(c(1, NA, 2, 3))
d$pair <- cbind(a = 1:4, b = 5:8)
saveRDS(d, "columns.rds")

trial <- data.frame(y = c(1, 2, 4, 3), t = c(0, 1, 0, 1))
model <- lm(y ~ t, trial)
helper <- compiler::cmpfun(function(x) x + 1)
bytes <- as.raw(1:3)
own <- mean
save(model, helper, bytes, own, trial, file = "workspace.RData")

# Objects that rdata's parser fails on, around one data frame.
logistic <- glm(t ~ y, binomial, trial)
outer_function <- compiler::cmpfun(function(x) sapply(x, function(v) v + 1))
nested <- Reduce(function(inner, level) list(inner), 1:1500, list())
place <- new.env()
place$itself <- place
for (i in 1:600) assign(paste0("number", i), i)
trial$seen <- as.Date("2024-03-01") + c(0, 1, NA, 3)
trial$parsed <- strptime(paste(trial$seen, "10:30"), "%Y-%m-%d %H:%M")
trial$local <- as.POSIXct(trial$parsed, tz = "Africa/Nairobi")
trial$region <- structure(c(1, 2, 3, 1), labels = c(north = 1, centre = 2, south = 3),
                          class = c("haven_labelled", "vctrs_vctr", "double"))
kept <- c("logistic", "outer_function", "nested", "place", paste0("number", 1:600), "trial")
save(list = kept, file = "crowded.RData")
save(list = kept, file = "crowded_text.RData", ascii = TRUE, compress = "xz")
