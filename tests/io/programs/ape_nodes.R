# Prints each node's mean and tips, tab-separated.
# ape drops comments, so they are matched to its nodes by their order in the file, as treeio does.
path <- commandArgs(TRUE)[1]
tree <- ape::read.nexus(path)
text <- sub("^[^(]*", "", grep("^tree", readLines(path), value = TRUE))
means <- sub("_mean=", "", regmatches(text, gregexpr("_mean=[^,]*", text))[[1]])
visit <- function(node) {
  children <- tree$edge[tree$edge[, 1] == node, 2]
  tips <- if (length(children)) unlist(lapply(children, visit)) else tree$tip.label[node]
  cat(paste(c(means[1], tips), collapse = "\t"), "\n", sep = "")
  means <<- means[-1]
  tips
}
invisible(visit(length(tree$tip.label) + 1))
