\name{analyses}
\alias{popjax_cross_validate}
\alias{popjax_demography}
\alias{popjax_drivers}
\alias{popjax_log_lik}
\alias{popjax_predictive_check}
\alias{popjax_prior_sensitivity}
\alias{coef.popjax_fit}
\alias{logLik.popjax_fit}
\alias{plot.popjax_fit}
\alias{predict.popjax_fit}
\title{Analyse and check a fit}
\description{What drove the population, its demography in the long run, and checks of the model and its priors.}
\usage{
popjax_drivers(fit)
popjax_demography(fit, ...)
popjax_predictive_check(fit, statistic = "chi-square")
popjax_cross_validate(fit, leave_out = "one", ...)
popjax_prior_sensitivity(fit, priors = NULL)
popjax_log_lik(fit)
\method{coef}{popjax_fit}(object, ...)
\method{logLik}{popjax_fit}(object, ...)
\method{predict}{popjax_fit}(object, years = 0, ...)
\method{plot}{popjax_fit}(x, what = c("fitted", "rates", "drivers"), ...)
}
\arguments{
  \item{fit, object, x}{What \code{popjax_fit} returned.}
  \item{statistic}{\code{"chi-square"} or \code{"freeman-tukey"}.}
  \item{leave_out}{\code{"one"} observation at a time, or the \code{"future"}.}
  \item{priors}{Other priors to try, as in \code{list(phi = "Beta(8, 2)")}.}
  \item{years}{How far ahead to forecast. With 0, the fitted values of the surveys are returned.}
  \item{what}{The surveys with their fitted values; growth and the vital rates; or the shares of growth's variance.}
  \item{...}{The command's options, such as \code{refits = 10}.}
}
\value{
Data frames, except as follows. \code{popjax_log_lik} returns a matrix of draws by observations, as the package
\pkg{loo} takes it. \code{coef} returns the posterior means, or the estimates of a fit by maximum likelihood.
\code{logLik} returns the maximum of such a fit; for a Bayesian one it is the log evidence, with no degrees of freedom.
}
