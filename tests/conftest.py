def pytest_configure(config):
    # In pyproject.toml this filter would import the package before coverage starts.
    config.addinivalue_line("filterwarnings", "error::mmstats.errors.MMStatsWarning")
