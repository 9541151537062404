"""The names in a release that are neither BagIt's nor the archive's."""

README = "README.md"
FRONT_PAGE = "index.html"
DOCUMENTS = (README, FRONT_PAGE, "LICENSE", "CITATION.cff", "datacite.json")
# Inside the payload, so that the payload manifest covers them.
SPECTRA = "spectra"
RECIPES = "recipes"
PLUGINS = "plugins"
PROVENANCE = "provenance.json"
INPUT_FILES = "input-files.csv"
