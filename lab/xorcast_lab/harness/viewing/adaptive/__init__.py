"""Viewers who choose their own bit rate: real players in Chromium, and scripts with their rules."""
