"""Writing traffic's pages from the templates beside this file."""

from crnflow.drawing.pages import Templates

write_page = Templates("crnflow.traffic._figures").write_page
