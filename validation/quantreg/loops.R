# The papers' methods as plain loops over quantreg's fits. Slow on purpose: nothing is reused.
suppressMessages({
  library(quantreg)
  library(splines)
})

check_loss <- function(r, tau) r * (tau - (r < 0))

fit_br <- function(x, y, tau, w = 1) suppressWarnings(rq.fit.br(x * w, y * w, tau))$coefficients

# A minimiser is unique if tilting the loss slightly, one way and the other, does not move it.
is_unique <- function(x, y, tau, w = 1) {
  x <- x * w
  y <- y * w
  tilt <- 1e-7 * sin(seq_len(ncol(x))^2) * colMeans(abs(x))
  ends <- sapply(c(-1, 1), function(side) {
    x %*% fit_br(rbind(x, side * tilt), c(y, 100 * max(abs(y))), tau)
  })
  max(abs(ends[, 1] - ends[, 2])) < 1e-9 * max(abs(y))
}

# One end of a rank interval, with a cold fit on each step of the test statistic. Also gives the
# range in which the end must lie, whether the fit on the last accepted step is unique, and whether
# two rows ever reach the fitted plane together.
rank_end <- function(x, y, tau, j, side, alpha, nudge) {
  others <- x[, -j, drop = FALSE]
  column <- side * x[, j]
  b <- fit_br(x, y, tau)
  e <- drop(y - x %*% b)
  zero <- 1e-12 * max(abs(y))
  limit <- qt(1 - alpha / 2, nrow(x) - ncol(x)) * sqrt(tau * (1 - tau) / solve(crossprod(x))[j, j])
  tied <- sum(abs(e) < zero) > ncol(x)
  starts <- c(0, 0)
  scores <- 0
  repeat {
    at <- tail(starts, 1) + nudge
    fit <- suppressWarnings(rq.fit.br(others, e - at * column, tau))
    scores <- c(scores, -sum(column * (fit$dual - 1 + tau)))
    if (tail(scores, 1) >= limit) break
    on <- abs(fit$residuals) < zero
    drift <- column - others %*% qr.solve(others[on, , drop = FALSE], column[on])
    reach <- (fit$residuals / drift)[!on & abs(drift) > 1e-10 * max(abs(drift))]
    if (!any(reach > 0)) return(c(rep(side * Inf, 3), TRUE, tied))
    tied <- tied || sum(reach > 0 & reach < min(reach[reach > 0]) + 1e-3 * nudge) > 1
    starts <- c(starts, at + min(reach[reach > 0]))
  }
  last <- length(scores) - 1:0
  first <- match(TRUE, scores > scores[last[1]] - 1e-9 * limit)
  ends <- c(approx(scores[last], starts[last], limit)$y, starts[c(first, last[2])])
  unique <- is_unique(others, e - mean(starts[last]) * column, tau)
  c(b[j] + side * ends, unique, tied)
}

# Each row's prediction from a fit without it.
left_out <- function(x, y, tau, w) {
  sapply(seq_along(y), function(i) x[i, ] %*% fit_br(x[-i, , drop = FALSE], y[-i], tau, w[-i]))
}

# Lee and Shin's Algorithm 1. `models` holds the right-hand sides of the subsets' formulas.
csa_loop <- function(models, sizes, data, new, tau, w) {
  each <- lapply(models, function(model) {
    x <- model.matrix(reformulate(model), data)
    fit <- suppressWarnings(do.call(rq, list(reformulate(model, "y"), tau, data, weights = w)))
    list(left_out = left_out(x, data$y, tau, w), new = predict(fit, new))
  })
  average <- function(part, k) rowMeans(sapply(each[sizes == k], `[[`, part))
  loss <- sapply(unique(sizes), function(k) {
    weighted.mean(check_loss(data$y - average("left_out", k), tau), w)
  })
  k <- unique(sizes)[which.min(loss)]
  list(cv_loss = loss, k = k, cv_predictions = average("left_out", k), new = average("new", k))
}

# Lu and Su's left-out predictions, a column a candidate.
jma_left_out <- function(models, data, tau, w) {
  sapply(models, function(m) left_out(model.matrix(reformulate(m), data), data$y, tau, w))
}

# The least mean loss of a weighted average of the columns. The last weight is 1 less the others.
# Heavy rows, whose loss is constant on the simplex and rises outside it, stand for the bounds.
jma_criterion <- function(predictions, y, tau, w) {
  m <- ncol(predictions)
  x <- predictions[, -m, drop = FALSE] - predictions[, m]
  y <- y - predictions[, m]
  heavy <- 10 * sum(w * abs(x)) / min(tau, 1 - tau)
  share <- fit_br(
    rbind(x * w, -heavy * diag(m - 1), heavy), c(y * w, numeric(m - 1), heavy), tau
  )
  stopifnot(min(share, 1 - sum(share)) > -1e-9)
  weighted.mean(check_loss(y - x %*% share, tau), w)
}

# The mean check loss plus sum(alpha * |b|); `alpha` has an entry for each column of x.
lasso_objective <- function(x, y, tau, alpha) {
  x <- cbind(1, x)
  b <- rq.fit.lasso(x, y, tau, lambda = c(0, 2 * length(y) * alpha), eps = 1e-10)$coefficients
  mean(check_loss(y - x %*% b, tau)) + sum(alpha * abs(b[-1]))
}

# Chen and Lee's sample quantile partial correlation of y and column j, given some columns.
qpcor <- function(x, y, tau, j, given) {
  z <- cbind(1, x[, given])
  r <- y - z %*% fit_br(z, y, tau)
  r[abs(r) < 1e-10] <- 0 # the rows that the fit passes through
  e <- lm.fit(z, x[, j])$residuals
  mean((tau - (r < 0)) * e) / sqrt(tau * (1 - tau) * mean(e^2))
}

# Their QPCFR and QPCS algorithms; a row a step, with the column, its correlation and the EBIC.
screening_path <- function(x, y, tau, method) {
  n <- length(y)
  m <- floor(sqrt(n / log(n)))
  confounders <- function(j) setdiff(order(-abs(cor(x, x[, j]))), j)[1:m]
  path <- NULL
  for (d in seq_len(floor(n / log(n)))) {
    chosen <- path[, 1]
    rest <- setdiff(seq_len(ncol(x)), chosen)
    values <- sapply(rest, function(j) {
      given <- if (method == "qpcfr") chosen else union(head(chosen, m), confounders(j))
      qpcor(x, y, tau, j, given)
    })
    best <- which.max(abs(values))
    z <- cbind(1, x[, c(chosen, rest[best])])
    loss <- mean(check_loss(y - z %*% fit_br(z, y, tau), tau))
    path <- rbind(path, c(rest[best], values[best], log(loss) + d * log(n) / (2 * n) * log(d)))
  }
  path
}

# The best column of `by`, its threshold and the mean loss. tau is NA for least squares.
best_split <- function(x, y, by, tau) {
  loss <- function(rows) {
    part <- x[rows, , drop = FALSE]
    if (is.na(tau)) return(sum(lm.fit(part, y[rows])$residuals^2))
    sum(check_loss(y[rows] - part %*% fit_br(part, y[rows], tau), tau))
  }
  best <- c(NA, NA, Inf)
  for (column in seq_len(ncol(by))) {
    for (gamma in sort(unique(by[, column]))) {
      low <- by[, column] <= gamma
      if (min(sum(low), sum(!low)) < 3 * ncol(x)) next
      value <- (loss(low) + loss(!low)) / length(y)
      if (value < best[3] * (1 - 1e-10)) best <- c(column, gamma, value)
    }
  }
  best
}

# The residuals of a least squares fit in each of two regimes.
split_residuals <- function(x, y, low) lm.fit(cbind(x * low, x * !low), y)$residuals

# Gao et al.'s criterion for residuals with a column a candidate, and Rsolnp's least value of it.
amma <- function(w, residuals, size) {
  sum((residuals %*% w)^2) * (1 + 2 * sum(size * w) / nrow(residuals))
}

amma_solnp <- function(residuals, size, starts) {
  m <- length(size)
  min(apply(starts, 1, function(start) {
    w <- Rsolnp::solnp(
      start, function(w) amma(w, residuals, size), sum, 1,
      LB = rep(0, m), UB = rep(1, m), control = list(trace = 0)
    )$pars
    amma(pmax(w, 0) / sum(pmax(w, 0)), residuals, size) # exactly on the simplex
  }))
}
