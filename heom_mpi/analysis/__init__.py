"""The result: observables, response, transport and figures."""
