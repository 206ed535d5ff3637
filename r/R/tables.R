# Data frames and text on their way to the command, and its tables on their way back.

scratch_folder <- function() {
  folder <- tempfile("popjax")
  dir.create(folder)
  folder
}

# A file or a shipped name passes as it is. TOML text, which has an equals sign, goes into a file.
as_file <- function(text, folder, name) {
  if (length(text) == 1 && (file.exists(text) || !grepl("=", text, fixed = TRUE))) return(path.expand(text))
  path <- file.path(folder, name)
  writeLines(enc2utf8(text), path, useBytes = TRUE)
  path
}

data_flags <- function(data, folder) {
  if (is.character(data) && is.null(names(data))) return(paste0("--data=", path.expand(data)))
  if (is.data.frame(data) || (length(data) && (is.null(names(data)) || !all(nzchar(names(data)))))) {
    fail("name each table as the model does, as in data = list(counts = my_counts).")
  }
  unlist(Map(function(name, table) {
    is_path <- is.character(table) && is.null(dim(table))
    paste0("--data=", name, "=", if (is_path) path.expand(table) else write_table(table, folder, name))
  }, names(data), data), use.names = FALSE)
}

write_table <- function(table, folder, name) {
  # Row names are data only in a matrix, such as an m-array, or where they are words.
  labelled <- if (is.data.frame(table)) is.character(attr(table, "row.names")) else !is.null(rownames(table))
  table <- as.data.frame(table, optional = TRUE)
  table[] <- lapply(table, function(column) if (is.logical(column)) as.integer(column) else column)
  path <- file.path(folder, paste0(basename(name), ".csv"))
  utils::write.csv(table, path, row.names = labelled, na = "", fileEncoding = "UTF-8")
  path
}

# Labels stay text, even "01" or "NA". The quote that keeps a spreadsheet from running one as a formula is taken off.
read_table <- function(lines, is_number) {
  unguarded <- function(text) sub("^'(\\s*[-=+@])", "\\1", text)
  table <- utils::read.csv(text = lines, colClasses = "character", check.names = FALSE, na.strings = "")
  names(table) <- unguarded(names(table))
  table[] <- Map(function(column, number) if (number) as.numeric(column) else unguarded(column), table, is_number(names(table)))
  table
}

read_result <- function(folder, name, is_number) {
  read_table(readLines(file.path(folder, name), encoding = "UTF-8"), is_number)
}

statistics <- function(titles) {
  titles %in% c("year", "mean", "sd", "q2.5", "q50", "q97.5", "ess", "mcse", "r_hat", "estimate")
}

all_but <- function(...) {
  function(titles) !titles %in% c(..., "note")
}
