# Writes the trees and traits of this folder, and what phytools makes of them: Rscript make.R
suppressMessages(library(phytools))
set.seed(2024)

grow <- function(case) {
  tips <- c(8, 15, 30, 45)[case %% 4 + 1]
  tree <- switch(case %% 3 + 1, pbtree(n = tips), rtree(tips), di2multi(rtree(tips), 0.3))
  tree$tip.label <- paste0("t", seq_len(tips))
  tree$root.edge <- NULL
  read.tree(text = write.tree(tree, digits = 12))
}

trees <- traits <- signal <- components <- NULL
for (case in 0:11) {
  tree <- grow(case)
  tips <- Ntip(tree)
  spread <- sqrt(max(nodeHeights(tree)))
  a <- fastBM(tree)
  x <- round(cbind(a = a, b = a + fastBM(tree) + rnorm(tips, sd = spread / 2), c = rnorm(tips, 50, 9) - 3 * a), 3)
  gaps <- replace(x[, "b"], sample(tips, tips %/% 4), NA)
  clades <- Filter(function(clade) length(clade) < tips, prop.part(tree))
  clade <- replace(x[, "b"], -clades[[which.max(lengths(clades))]], NA)
  table <- cbind(x, gaps, clade)
  trees <- c(trees, write.tree(tree, digits = 12))
  traits <- rbind(traits, data.frame(case, taxon = rownames(x), table))
  for (trait in colnames(table)) {
    values <- table[!is.na(table[, trait]), trait]
    if (length(values) < 4) next
    own <- keep.tip(tree, names(values))
    k <- phylosig(own, values, test = TRUE, nsim = 5000)
    fit <- phylosig(own, values, "lambda", test = TRUE)
    signal <- rbind(signal, data.frame(
      case, trait, K = k$K, K_p_value = k$P, lambda = fit$lambda, lambda_p_value = fit$P,
      gain = fit$logL - fit$logL0, gain_at_1 = fit$lik(1) - fit$logL0
    ))
  }
  for (mode in c("cov", "corr")) {
    pca <- phyl.pca(tree, x, mode = mode)
    rows <- rbind(share = diag(pca$Eval) / sum(pca$Eval), pca$L, pca$S[c("t1", "t2", "t3"), ])
    components <- rbind(components, data.frame(case, mode, row = rownames(rows), signif(rows, 9)))
  }
}
signal[-(1:2)] <- signif(signal[-(1:2)], 9)
writeLines(trees, "trees.nwk")
for (name in c("traits", "signal", "components")) {
  write.csv(get(name), paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
}
