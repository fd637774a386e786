"""The HTTP API's answers, which the client returns and the CLI prints. Their JSON is a released format."""
