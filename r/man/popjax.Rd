\name{popjax}
\alias{popjax}
\alias{popjax_check}
\alias{popjax_compare}
\alias{popjax_draws}
\alias{popjax_fit}
\alias{popjax_forecast}
\alias{popjax_load}
\alias{popjax_run}
\alias{popjax_states}
\title{Fit, forecast and compare wildlife population models}
\description{
Each function runs the \command{popjax} command. It is found on the path, or named by
\code{options(popjax.command = )} or the variable \env{POPJAX_COMMAND}. Bad input raises an error of class
\code{popjax_error}, and a fit that fails its checks a warning of class \code{popjax_not_converged}.
}
\usage{
popjax_check(model, data = list(), ...)
popjax_fit(model, data = list(), out = tempfile("fit"), ..., quiet = FALSE)
popjax_load(folder)
popjax_states(fit)
popjax_draws(fit, states = FALSE)
popjax_forecast(fit, years = 10, scenarios = NULL, ...)
popjax_compare(fits, ...)
popjax_run(arguments, quiet = FALSE)
}
\arguments{
  \item{model}{The text of a model file, its path, or the name of a shipped model.}
  \item{data}{A folder, or a list of data frames, matrices or files, named as the model names its tables.}
  \item{out, folder}{The folder of the saved fit and its report. By default it lasts only until R exits.}
  \item{...}{The command's options, such as \code{target_ess = 1000} for \code{--target-ess 1000}.}
  \item{quiet}{Whether to hide progress.}
  \item{fit}{What \code{popjax_fit} returned. A forecast also takes a list of fits, and averages them.}
  \item{fits}{A list of fits of the same data.}
  \item{states}{Whether to add the counts of every year.}
  \item{years}{How far ahead to forecast.}
  \item{scenarios}{The text of a scenario file, or its path.}
  \item{arguments}{Any command line, as a character vector.}
}
\value{
\code{popjax_fit} and \code{popjax_load} return a fit, which has \code{converged}, \code{folder} and \code{run}, and which
\code{summary}, \code{posterior::as_draws} and \code{coda::as.mcmc.list} accept. \code{popjax_states},
\code{popjax_draws} and \code{popjax_compare} return data frames. \code{popjax_forecast} returns the data frames
\code{forecast} and \code{risk}, and the command's \code{text}. The others return the lines that the command printed.
}
