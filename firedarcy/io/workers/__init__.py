"""Scripts that ``isolated.run_worker`` runs. They import nothing from firedarcy, to start fast."""
