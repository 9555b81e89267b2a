"""Starts the servers, drives the C programs, and reports. The method: docs/performance.md."""
