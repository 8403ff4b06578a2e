"""Text and charts. Altair is imported only when a chart is asked for."""
