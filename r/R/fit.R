# Fits, and what can be asked of them.

popjax_check <- function(model, data = list(), ...) {
  folder <- scratch_folder()
  options <- utils::modifyList(list(out = file.path(folder, "check")), list(...))
  said <- popjax_run(c("check", as_file(model, folder, "model.toml"), data_flags(data, folder), as_flags(options)))
  writeLines(said)
  invisible(said)
}

popjax_fit <- function(model, data = list(), out = tempfile("fit"), ..., quiet = FALSE) {
  folder <- scratch_folder()
  on.exit(unlink(folder, recursive = TRUE))
  out <- path.expand(out)
  options <- as_flags(list(out = out, ...))
  popjax_run(c("fit", as_file(model, folder, "model.toml"), data_flags(data, folder), options), quiet)
  popjax_load(out)
}

popjax_load <- function(folder) {
  record <- file.path(folder, "run.json")
  if (!file.exists(record)) fail(paste0(folder, " holds no finished fit. Name the folder that a fit wrote."))
  run <- jsonlite::read_json(record, simplifyVector = TRUE)
  fit <- structure(list(folder = normalizePath(folder), converged = run$converged, run = run), class = "popjax_fit")
  if (!fit$converged) {
    text <- paste("this fit has NOT CONVERGED.", paste(run$problems, collapse = " "))
    warning(warningCondition(text, class = "popjax_not_converged"))
  }
  fit
}

summary.popjax_fit <- function(object, ...) {
  read_result(object$folder, "summary.csv", statistics)
}

print.popjax_fit <- function(x, ...) {
  run <- x$run
  writeLines(c(
    sprintf("The %s fit of '%s' %s.", run$method, run$model, if (x$converged) "passed its checks" else "has NOT CONVERGED"),
    unlist(run$problems),
    if (nzchar(run$approximation)) paste("APPROXIMATE:", run$approximation),
    if (length(run$simulated)) paste("SIMULATED DATA, not real:", toString(run$simulated))
  ))
  table <- summary(x)
  print(table[setdiff(names(table), c("mcse", "note"))], digits = 3, row.names = FALSE)
  invisible(x)
}

popjax_states <- function(fit) {
  read_result(fit$folder, "states.csv", statistics)
}

popjax_draws <- function(fit, states = FALSE) {
  read_table(popjax_run(c("draws", fit$folder, as_flags(list(states = states)))), all_but())
}

as_draws.popjax_fit <- function(x, ...) {
  posterior::as_draws_df(popjax_draws(x, ...))
}

as.mcmc.list.popjax_fit <- function(x, ...) {
  draws <- popjax_draws(x, ...)
  chains <- unname(split(draws[-(1:2)], draws$.chain))
  coda::mcmc.list(lapply(chains, function(chain) coda::mcmc(as.matrix(chain, rownames.force = FALSE))))
}

folders_of <- function(fits) {
  if (inherits(fits, "popjax_fit")) fits$folder else vapply(fits, function(fit) fit$folder, "", USE.NAMES = FALSE)
}

popjax_forecast <- function(fit, years = 10, scenarios = NULL, ...) {
  folder <- scratch_folder()
  on.exit(unlink(folder, recursive = TRUE))
  plans <- if (!is.null(scenarios)) as_file(scenarios, folder, "scenarios.toml")
  out <- file.path(folder, "forecast")
  said <- popjax_run(c("forecast", folders_of(fit), as_flags(list(years = years, scenarios = plans, out = out, ...))))
  list(
    forecast = read_result(out, "forecast.csv", all_but("scenario")),
    risk = read_result(out, "risk.csv", all_but("scenario")),
    text = said
  )
}

popjax_compare <- function(fits, ...) {
  out <- scratch_folder()
  on.exit(unlink(out, recursive = TRUE))
  popjax_run(c("compare", folders_of(fits), as_flags(list(out = out, ...))))
  read_result(out, "comparison.csv", all_but("model"))
}
