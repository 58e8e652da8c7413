"""Proposes inputs. Nothing here can affect safety."""
