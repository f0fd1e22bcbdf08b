# Writes tree.nwk, traits.csv and answers.csv: emmeans on nlme::gls under Brownian motion, for each line of questions.txt.
suppressMessages({library(ape); library(nlme); library(emmeans); library(splines)})
set.seed(31)
n <- 60
tree <- rcoal(n)
tree$edge.length[tree$edge[, 2] <= n] <- tree$edge.length[tree$edge[, 2] <= n] + 0.1
write.tree(tree, "tree.nwk", digits = 12)
tree <- read.tree("tree.nwk")
draw <- function(levels, ...) sample(levels, n, TRUE, ...)
data <- data.frame(
  taxon = tree$tip.label, mass = round(rlnorm(n, 2), 3), x = round(rnorm(n, 1), 3), z = round(rnorm(n), 3),
  g = draw(c("a", "b", "c"), c(0.4, 0.3, 0.3)), h = draw(c("u", "v")), broods = draw(1:4),
  flies = draw(c(TRUE, FALSE), c(0.3, 0.7)), dummy = draw(0:1, c(0.7, 0.3)))
data$y <- round(3 + 0.4 * log(data$mass) * (1 + (data$g == "b")) + 0.3 * data$x + rTraitCont(tree, sigma = 1), 3)
write.csv(data, "traits.csv", row.names = FALSE, quote = FALSE)

questions <- read.table("questions.txt", sep = "|", header = TRUE, strip.white = TRUE, quote = "", colClasses = "character")
answers <- lapply(seq_len(nrow(questions)), function(row) {
  asked <- questions[row, ]
  fit <- do.call(gls, list(as.formula(asked$formula), quote(data), corBrownian(1, tree, form = ~taxon)))
  by <- if (asked$by == "") ~1 else rev(strsplit(asked$by, " ")[[1]])  # Its first factor varies fastest.
  options <- list(fit, by, data = data, mode = "df.error", nesting = NULL)
  # emtrends 1.8.4 fails on a grid of one row, so that row is given twice.
  if (asked$by == "") options$at <- list(mass = mean(data$mass) * c(1, 1 + 1e-9))
  grid <- suppressMessages(
    if (asked$slope == "") do.call(emmeans, options)
    else do.call(emtrends, c(options, var = asked$slope, delta.var = 1e-7)))
  grid <- update(grid, df = n - length(coef(fit)))
  own <- summary(grid, infer = TRUE, null = as.numeric(asked$against))
  tables <- list(own = own)
  if (asked$pairs == "yes") tables$pairs <- summary(pairs(grid, adjust = "holm"), infer = TRUE)
  do.call(rbind, lapply(names(tables), function(kind) {
    table <- as.data.frame(tables[[kind]])
    numbers <- with(table, cbind(estimate = table[[attr(tables[[kind]], "estName")]], se = SE, lower = lower.CL, upper = upper.CL,
                                 statistic = t.ratio, p_value = p.value))
    data.frame(question = row - 1, kind, signif(numbers, 9))
  }))
})
write.csv(do.call(rbind, answers), "answers.csv", row.names = FALSE, quote = FALSE)
