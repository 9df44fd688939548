"""Whether two versions of the package give the same results, on some hundreds of analyses."""
