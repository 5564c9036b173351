# R's model matrix, as it is or with the differences that the manual lists built in.
# A listed difference is no excuse: with it built in, R must then give qavg's matrix.

skipping <- function(f) function(x, ..., na.rm = TRUE) f(x, ..., na.rm = TRUE)

as_labels <- function(x) if (is.factor(x)) as.character(x) else x

# A factor that compares by its order, but has treatment contrasts.
ranked <- function(x) if (is.ordered(x)) structure(x, class = c("ranked", "factor")) else x

# R does this itself from 4.3 on.
moving_knots <- function(spline) function(x, ...) {
    first <- spline(x, ...)
    knots <- attr(first, "knots")
    ends <- attr(first, "Boundary.knots")
    if (!any(knots %in% ends)) return(first)
    low <- knots == ends[1]
    knots[low] <- ends[1] + (min(knots[!low], ends[2]) - ends[1]) / 8
    high <- knots == ends[2]
    knots[high] <- ends[2] - (ends[2] - max(knots[!high], ends[1])) / 8
    settings <- list(x, knots = knots, intercept = attr(first, "intercept"), Boundary.knots = ends)
    if (inherits(first, "bs")) settings$degree <- attr(first, "degree")
    do.call(spline, settings)
}

# The functions that each difference replaces. The other differences are in `matrix_of`.
replacements <- list(
    summaries = lapply(
        c(mean = mean, median = median, min = min, max = max, sum = sum, sd = sd, var = var,
          quantile = quantile),
        skipping
    ),
    poly = list(poly = function(x, ...) {
        known <- stats::poly(x[!is.na(x)], ...)
        known[match(seq_along(x), which(!is.na(x))), , drop = FALSE]
    }),
    constant = list(scale = function(x, ...) {
        scaled <- scale(x, ...)
        replace(scaled, is.nan(scaled) & !is.na(x), 0)
    }),
    ifelse = list(ifelse = function(test, yes, no) ifelse(test, as_labels(yes), as_labels(no))),
    ordered = list(Ops.ranked = function(e1, e2) get(.Generic)(as.ordered(e1), e2)),
    conversion = list(
        relevel = function(x, ref) relevel(factor(x, levels(as.factor(x)), ordered = FALSE), ref)
    ),
    knots = list(bs = moving_knots(splines::bs), ns = moving_knots(splines::ns))
)

# C(), which also notes the kind of contrasts, for `pruned`.
coding <- function(differences) function(object, contr, ...) {
    call <- match.call(stats::C, sys.call())
    call[[1]] <- quote(stats::C)
    call$object <- if ("conversion" %in% differences) as.factor(object) else object
    coded <- eval(call)
    if (!is.null(call$contr) && length(call) == 3) {
        attr(coded, "kind") <- paste0("contr.", sub("^contr[.]", "", all.names(call$contr)[1]))
    }
    coded
}

# The rows in use, the response, the offset, and then the model matrix; or R's error, as text.
matrix_of <- function(formula, data, differences) {
    scope <- list2env(Reduce(c, replacements[differences], list()), parent = globalenv())
    if (any(c("conversion", "contrasts") %in% differences)) scope$C <- coding(differences)
    if ("knots" %in% differences) formula <- gsub("splines::", "", formula)
    if ("ordered" %in% differences) data[] <- lapply(data, ranked)
    collation <- Sys.getlocale("LC_COLLATE")
    on.exit(Sys.setlocale("LC_COLLATE", collation))
    Sys.setlocale("LC_COLLATE", "C")
    tryCatch(
        suppressWarnings(build(as.formula(formula, scope), data, differences)),
        error = conditionMessage
    )
}

build <- function(formula, data, differences) {
    recipe <- terms(formula, data = data)
    frame <- model.frame(recipe, data, na.action = na.pass)
    used <- seq_along(frame)
    if ("removed" %in% differences) {
        in_terms <- if (length(labels(recipe))) which(rowSums(attr(recipe, "factors")) > 0)
        used <- c(1, attr(recipe, "offset"), in_terms)
    }
    rows <- which(complete.cases(frame[used]))
    kinds <- lapply(frame, function(x) if ("contrasts" %in% differences) attr(x, "kind"))
    frame <- frame[rows, , drop = FALSE]
    for (place in seq_along(frame)) {
        frame[[place]] <- if (place %in% used) pruned(frame[[place]], kinds[[place]]) else 0
    }
    offset <- model.offset(frame)
    if (is.null(offset)) offset <- 0
    cbind(rows, model.response(frame), offset, model.matrix(recipe, frame))
}

# As in rq() and lm(), an unused level gets no column. R then forgets the factor's contrasts.
pruned <- function(x, contrasts) {
    if (!is.factor(x) || all(levels(x) %in% x)) return(x)
    kept <- droplevels(x)
    attr(kept, "contrasts") <- contrasts
    kept
}
