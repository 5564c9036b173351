# Writes frozen.json: R's answers, with the inputs that they belong to. qavg has no part in it.
# From the root of the repository, with quantreg and jsonlite: Rscript tests/reference/make.R
source("validation/quantreg/loops.R")
source("validation/quantreg/models.R")

set.seed(1)
simulate <- function(n, reach) {
  d <- data.frame(x = reach * runif(n, -2, 2), z = reach * runif(n, -2, 2), u = runif(n, 1, 5))
  d$w <- runif(n, 0.5, 2)
  g <- rep_len(c("a", "b", "c"), n)
  d$y <- 10 + d$x + sin(2 * d$z) + (g == "b") + d$u * rnorm(n) / 3
  cbind(round(d, 4), g = factor(g), h = factor(rep_len(c("p", "q"), n)))
}
sets <- list(
  simulated = simulate(61, 1),
  engel = read.csv("qavg/datasets/data/engel.csv"),
  wage = read.csv("qavg/datasets/data/wage.csv"),
  stackloss = stackloss
)
small <- sets$simulated
new <- simulate(4, 1)
new$x <- c(-3, -0.5, 1, 3) # the ends lie outside the knots
new$z <- c(2.5, 0, -1, -2.5)

# What identifies a fit. `weights` is a column's name or NULL.
case <- function(data, formula, tau, weights = NULL) {
  list(data = data, formula = formula, tau = tau, weights = weights)
}
fit_of <- function(case, formula = case$formula) {
  data <- sets[[case$data]]
  w <- if (!is.null(case$weights)) data[[case$weights]]
  suppressWarnings(do.call(rq, list(as.formula(formula), case$tau, data, weights = w)))
}
each <- function(items, f) lapply(items, function(item) suppressWarnings(f(item)))

matrices <- each(c(
  "y ~ g * h", "y ~ g / x", "y ~ 0 + g + h:x", "y ~ (x + z + h)^2", "y ~ poly(x, 3) + scale(z)",
  "y ~ bs(x, df = 5)", "y ~ ns(z, df = 3) + log(u)", "y ~ cut(u, c(0, 2, 3, 6)) + I(x^2)",
  "y ~ relevel(g, ref = 'b') + I(x > 0)", "y ~ C(g, contr.sum)", "y ~ C(g, contr.helmert)",
  "y ~ ordered(g)"
), function(formula) {
  frame <- model.frame(as.formula(formula), small)
  x <- model.matrix(terms(frame), frame)
  fresh <- model.matrix(terms(frame), model.frame(terms(frame), new), attr(x, "contrasts"))
  list(formula = formula, head = head(x, 4), new = fresh)
})

fits <- each(list(
  case("engel", "foodexp ~ income", 0.1),
  case("engel", "foodexp ~ income", 0.5),
  case("engel", "log(foodexp) ~ bs(income, df = 4)", 0.75),
  case("stackloss", "stack.loss ~ Air.Flow + Water.Temp + Acid.Conc.", 0.5),
  case("wage", "lwage ~ educ + exper + tenure", 0.25),
  case("simulated", "y ~ x + z + u", 0.3),
  case("simulated", "y ~ x + g + ns(z, df = 2)", 0.6, "w")
), function(case) {
  fit <- fit_of(case)
  x <- model.matrix(terms(fit), model.frame(fit))
  w <- if (is.null(case$weights)) 1 else fit$weights
  y <- model.response(model.frame(fit))
  stopifnot(is_unique(x, y, case$tau, w))
  # quantreg's nid has a fixed epsilon, and qavg's scales with the residuals. In this unit they agree.
  unit <- mean(abs(w * resid(fit)))
  rescaled <- rq(I(w * y / unit) ~ I(w * x) - 1, case$tau)
  errors <- function(hs) {
    of <- function(fit, se) summary(fit, se = se, hs = hs)$coefficients[, 2]
    list(nid = unit * of(rescaled, "nid"), iid = of(fit, "iid"), ker = of(fit, "ker"))
  }
  c(case, list(
    coef = coef(fit), loss = sum(w * check_loss(resid(fit), case$tau)),
    bse = list(`hall-sheather` = errors(TRUE), bofinger = errors(FALSE)),
    pvalues = summary(fit, se = "nid")$coefficients[, 4],
    tied = case$data == "stackloss", # its ties change a rank interval; see vignettes/from-r.md
    rank = summary(fit, se = "rank", alpha = 0.1)$coefficients[, 2:3],
    aic = if (is.null(case$weights)) c(AIC(fit)) # R's ignores the weights in the loss
  ))
})

nested <- each(list(
  c(case("engel", "foodexp ~ income + I(income^2 / 1000)", 0.5), smaller = "foodexp ~ income"),
  c(case("simulated", "y ~ x + z + g", 0.3, "w"), smaller = "y ~ x")
), function(case) {
  c(case, list(table = as.matrix(anova(fit_of(case), fit_of(case, case$smaller))$table)))
})

slopes <- each(list(
  case("engel", "foodexp ~ income", 1:3 / 4), case("simulated", "y ~ x + z + u", c(0.3, 0.7), "w")
), function(case) {
  table <- function(joint) as.matrix(anova(fit_of(case), joint = joint)$table)
  c(case, list(joint = table(TRUE), separate = table(FALSE)))
})

terms <- c("x", "z", "u", "g")
subsets <- unlist(lapply(1:4, function(k) combn(terms, k, simplify = FALSE)), recursive = FALSE)
averaged <- list(
  case("simulated", "y ~ x + z + u + g", 0.07), case("simulated", "y ~ x + z + u + g", 0.49, "w")
)
weights_of <- function(case) if (is.null(case$weights)) rep(1, nrow(small)) else small$w

csa <- each(averaged, function(case) {
  models <- sapply(subsets, paste, collapse = " + ")
  c(case, csa_loop(models, lengths(subsets), small, new, case$tau, weights_of(case)))
})

jma <- each(averaged, function(case) {
  models <- c("1", sapply(1:4, function(k) paste(terms[1:k], collapse = " + ")))
  w <- weights_of(case)
  predictions <- jma_left_out(models, small, case$tau, w)
  loss <- apply(check_loss(small$y - predictions, case$tau), 2, weighted.mean, w)
  c(case, list(
    head = head(predictions, 8), cv_loss = loss,
    criterion = jma_criterion(predictions, small$y, case$tau, w)
  ))
})

columns <- c("educ", "exper", "tenure", "female", "married")
lasso <- each(list(c(0.1, 0.003), c(0.5, 0.03), c(0.9, 0.1)), function(pair) {
  x <- as.matrix(sets$wage[columns])
  c(case("wage", paste("lwage ~", paste(columns, collapse = " + ")), pair[1]), list(
    alpha = pair[2], objective = lasso_objective(x, sets$wage$lwage, pair[1], rep(pair[2], 5))
  ))
})

processes <- each(list(c("engel", "foodexp ~ income"), c("simulated", "y ~ x + z")), function(pair) {
  solution <- fit_of(case(pair[1], pair[2], -1))$sol
  list(data = pair[1], formula = pair[2], breakpoints = solution[1, ], coef = solution[-(1:3), ])
})

ranks <- each(c("tau", "wilcoxon", "normal", "sign"), function(score) {
  large <- case("simulated", "y ~ x + z + u + g", 0.3, "w")
  test <- rank_statistic(fit_of(large, "y ~ x + z"), fit_of(large), score)
  c(large, list(smaller = "y ~ x + z", score = score, test = test))
})

effects <- each(list(case("simulated", "y ~ x * g + I(x^2) + log(u) + ns(z, 3)", 0.3)), function(case) {
  effect <- function(...) average_effect(fit_of(case), small, ...)
  rows <- rbind(effect("x"), effect("g", c("a", "b")), effect("g", c("a", "c")), effect("u"), effect("z"))
  c(case, list(effects = rows))
})

smooths <- each(c("N", "I", "D", "V", "C", "VI", "VD", "CI", "CD"), function(constraint) {
  formula <- sprintf("y ~ u + qss(z, lambda = 0.4, constraint = '%s') + qss(x, lambda = 2)", constraint)
  found <- penalised(formula, small, 0.3, c(0.4, 2), small$w)
  c(case("simulated", formula, 0.3, "w"), list(loss = found[1], edf = found[2], coef = found[-(1:2)]))
})

# The censored samples are made without random numbers, so that the tests can make them too.
spread <- function(n, root) (seq_len(n) * sqrt(root)) %% 1
censored <- data.frame(x = spread(2000, 2), z = spread(2000, 3))
censored$latent <- with(censored, x - z + (1 + x / 2) * qnorm(spread(2000, 5)))
censored$end <- 5 * spread(2000, 7) - 1
survival <- peng_huang("Surv(pmin(latent, end), latent <= end) ~ x + z", censored, 1:75 / 100)
powell <- each(list(list("right", 0.8, 0.6), list("left", -0.5, 0.4)), function(given) {
  first <- head(censored, 300)
  y <- (if (given[[1]] == "left") pmax else pmin)(first$latent, given[[2]])
  loss <- powell_loss(cbind(first$x, first$z), y, given[[2]], given[[1]], given[[3]])
  list(side = given[[1]], limit = given[[2]], tau = given[[3]], loss = loss)
})

frozen <- list(
  made_by = paste0(R.version.string, ", quantreg ", packageVersion("quantreg")),
  data = list(simulated = small, new = new, stackloss = stackloss), matrices = matrices,
  fits = fits, nested = nested, slopes = slopes, csa = csa, jma = jma, lasso = lasso,
  processes = processes, ranks = ranks, effects = effects, smooths = smooths,
  peng_huang = survival[c(10, 25, 50, 75), ], powell = powell
)
jsonlite::write_json(frozen, "tests/reference/frozen.json",
  dataframe = "columns", auto_unbox = TRUE, digits = I(13), null = "null", pretty = TRUE
)
