# Analyses of a fit as data frames, and R's usual methods.

analysed <- function(fit, analysis, texts, options = list()) {
  read_table(popjax_run(c("analyse", fit$folder, analysis, as_flags(options))), all_but(texts))
}

popjax_drivers <- function(fit) {
  analysed(fit, "drivers", c("measure", "driver"))
}

popjax_demography <- function(fit, ...) {
  analysed(fit, "demography", "name", list(...))
}

popjax_predictive_check <- function(fit, statistic = "chi-square") {
  analysed(fit, "predictive-check", "series", list(statistic = statistic))
}

popjax_cross_validate <- function(fit, leave_out = "one", ...) {
  analysed(fit, "cross-validation", "series", list(leave_out = leave_out, ...))
}

popjax_prior_sensitivity <- function(fit, priors = NULL) {
  given <- if (length(priors)) paste0(names(priors), "=", unlist(priors))
  table <- analysed(fit, "prior-sensitivity", c("prior", "change", "parameter", "reliable"), list(prior = given))
  table$reliable <- table$reliable == "True"
  table
}

popjax_log_lik <- function(fit) {
  table <- analysed(fit, "log-likelihood", c("series", "label"))
  each <- rep(seq_len(nrow(table)), table$copies)
  values <- t(as.matrix(table[each, grepl("^[0-9]+$", names(table))]))
  dimnames(values) <- list(NULL, paste0(table$series, "[", table$label, "]")[each])
  values
}

coef.popjax_fit <- function(object, ...) {
  table <- summary(object)
  table <- table[sub("\\[.*", "", table$name) %in% object$run$parameters | is.null(object$run$parameters), ]
  stats::setNames(if (is.null(table$estimate)) table$mean else table$estimate, table$name)
}

# A Bayesian fit has no maximum. Its value is the log evidence, with no degrees of freedom, so AIC() gives NA.
logLik.popjax_fit <- function(object, ...) {
  figures <- object$run$diagnostics
  maximised <- !is.null(figures$aic)
  value <- if (maximised) figures$log_likelihood else object$run$log_evidence
  df <- if (maximised) round(figures$aic / 2 + value) else NA_real_
  structure(if (is.null(value)) NA_real_ else value, df = df, class = "logLik")
}

predict.popjax_fit <- function(object, years = 0, ...) {
  if (years > 0) popjax_forecast(object, years, ...)$forecast else analysed(object, "fitted", c("series", "cell"))
}

plot.popjax_fit <- function(x, what = c("fitted", "rates", "drivers"), ...) {
  what <- match.arg(what)
  table <- if (what == "fitted") stats::predict(x) else popjax_drivers(x)
  kept <- graphics::par(no.readonly = TRUE)
  on.exit(graphics::par(kept))
  if (what == "fitted") {
    draw_bands(table, table[[2]], trimws(paste(table$series, ifelse(is.na(table$cell), "", table$cell))))
  } else if (what == "rates") {
    table <- table[table$measure %in% c("growth", "value"), ]
    times <- table[[match("mean", names(table)) - 1]]
    draw_bands(table, times, ifelse(table$measure == "growth", "growth", table$driver))
  } else {
    table <- table[table$measure == "variance_share", ]
    if (!nrow(table)) fail("this model's growth has no drivers to draw. The note above says why.")
    graphics::dotchart(table$mean, table$driver, xlim = range(table$q2.5, table$q97.5), xlab = "Share of the variance of growth")
    graphics::segments(table$q2.5, seq_len(nrow(table)), table$q97.5)
  }
  if (!is.null(table$note)) graphics::mtext(table$note[1], side = 3, line = -1, outer = TRUE, adj = 1, cex = 0.7, col = "firebrick")
  invisible(table)
}

# A panel for each of the first 12 titles, with the mean, its 95% band, and any data.
draw_bands <- function(table, times, titles) {
  shown <- utils::head(unique(titles), 12)
  graphics::par(mfrow = grDevices::n2mfrow(length(shown)), mar = c(2.5, 3, 2.5, 1))
  for (title in shown) {
    rows <- table[titles == title, ]
    when <- times[titles == title]
    plot(range(when), range(rows$q2.5, rows$q97.5, rows$observed), type = "n", main = title, xlab = "", ylab = "")
    graphics::polygon(c(when, rev(when)), c(rows$q2.5, rev(rows$q97.5)), col = "#1f6f8b33", border = NA)
    graphics::lines(when, rows$mean, col = "#1f6f8b")
    if (!is.null(rows$observed)) graphics::points(when, rows$observed)
  }
}
