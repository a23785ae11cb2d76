"""Parts of training that a model brings along: curricula, changed batches and interventions."""
