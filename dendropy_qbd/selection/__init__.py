"""Model selection: the candidates, their ranking, the evidence for each hypothesis, and the verdict."""
