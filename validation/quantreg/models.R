# quantreg's smooths, censored fits and effects, brought to the numbers that are compared.
suppressMessages({
  library(quantreg)
  library(survival)
})

# The loss of an rqss fit plus lambda / 2 times the variation of each slope, then its linear terms.
penalised <- function(formula, data, tau, lambda, w = rep(1, nrow(data)), ...) {
  fit <- do.call(rqss, list(as.formula(formula), tau, data, weights = w, ...))
  y <- model.response(model.frame(update(as.formula(formula), . ~ 1), data))
  e <- y - as.numeric(predict(fit, data))
  variation <- sapply(fit$qss, function(term) {
    sum(abs(diff(diff(term$xyz[, 2]) / diff(term$xyz[, 1]))))
  })
  linear <- length(fit$coef) - sum(sapply(fit$qss, function(term) nrow(term$xyz) - 1))
  c(sum(w * e * (tau - (e < 0))) + sum(lambda / 2 * variation), fit$edf, fit$coef[seq_len(linear)])
}

# A row for each point of the grid. crq files each solution under the point before its own.
peng_huang <- function(formula, data, grid) {
  fit <- crq(as.formula(formula), data = data, method = "PengHuang", grid = c(0, grid))
  t(fit$sol[-c(1, nrow(fit$sol)), , drop = FALSE])
}

# The loss of crq's Powell fit; Inf where that fails. `side` is "left" or "right".
powell_loss <- function(x, y, limit, side, tau) {
  limit <- rep_len(limit, length(y))
  b <- tryCatch(coef(crq(Curv(y, limit, side) ~ x, tau = tau, method = "Powell")), error = function(e) NA)
  e <- y - (if (side == "left") pmax else pmin)(drop(cbind(1, x) %*% rep_len(b, ncol(x) + 1)), limit)
  if (anyNA(e)) Inf else sum(e * (tau - (e < 0)))
}

# An average effect and its error: a central difference, or the change between two levels.
average_effect <- function(fit, data, name, levels = NULL) {
  columns <- function(value) {
    data[[name]] <- value
    recipe <- delete.response(terms(fit))
    colMeans(model.matrix(recipe, model.frame(recipe, data, xlev = fit$xlevels)))
  }
  x <- data[[name]]
  gradient <- if (is.null(levels)) {
    (columns(x + 1e-5) - columns(x - 1e-5)) / 2e-5
  } else {
    columns(replace(x, TRUE, levels[2])) - columns(replace(x, TRUE, levels[1]))
  }
  covariance <- summary(fit, se = "ker", covariance = TRUE)$cov
  c(sum(gradient * coef(fit)), sqrt(drop(gradient %*% covariance %*% gradient)))
}

rank_statistic <- function(small, large, score) {
  unlist(anova(large, small, test = "rank", score = score)$table[c("Tn", "pvalue")])
}
