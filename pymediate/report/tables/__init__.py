"""One table, as text, HTML, Markdown, LaTeX or Word."""
