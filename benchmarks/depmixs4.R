# Time depmixS4's EM from a given start. `chain_covariates.py` calls this with two CSV files.
suppressMessages(library(depmixS4))
paths <- commandArgs(trailingOnly = TRUE)
data <- read.csv(paths[1])
start <- read.csv(paths[2])$value

# depmixS4 gives a move the covariates of the time before it, so it gets those of the next time.
model <- depmix(
  list(y1 ~ 1, y2 ~ 1, y3 ~ 1), data = data, nstates = 3,
  family = list(gaussian(), gaussian(), gaussian()), ntimes = as.vector(table(data$unit)),
  transition = ~ next_x + next_z, prior = ~ x + z, initdata = data[!duplicated(data$unit), ]
)
model <- setpars(model, c(rep(0, npar(model) - length(start)), start))
for (round in 1:2) {  # The first warms it up.
  seconds <- system.time(capture.output(
    fitted <- fit(model, emcontrol = em.control(random.start = FALSE))
  ))
}
cat(sprintf("%.8f", c(seconds[["user.self"]] + seconds[["sys.self"]], logLik(fitted))))
