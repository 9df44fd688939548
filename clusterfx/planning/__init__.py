"""Drawing a design: a sample of clusters, and an assignment."""
