# Run the popjax command, and turn how it ends into R's conditions.

popjax_run <- function(arguments, quiet = FALSE) {
  output <- tempfile()
  child <- processx::process$new(
    command_path(), as.character(arguments),
    stdout = output, stderr = "|", encoding = "UTF-8", env = c("current", PYTHONUTF8 = "1")
  )
  on.exit({
    stop_gently(child)
    unlink(output)
  })
  said <- character()
  while (child$is_incomplete_error()) {
    child$poll_io(200)
    for (line in child$read_error_lines()) {
      said <- c(said, line)
      if (!quiet && startsWith(line, "[")) message(line)
    }
  }
  child$wait()
  if (child$get_exit_status() != 0) fail(said[!startsWith(said, "[")])
  for (note in said[startsWith(said, "Note: ")]) message(note)
  invisible(readLines(output, encoding = "UTF-8", warn = FALSE))
}

command_path <- function() {
  command <- getOption("popjax.command", Sys.getenv("POPJAX_COMMAND", "popjax"))
  path <- Sys.which(path.expand(command))
  if (!nzchar(path)) {
    fail(paste0(
      "the command '", command, "' was not found. Install the Python package, ",
      "then name it with options(popjax.command = \"PATH/bin/popjax\")."
    ))
  }
  unname(path)
}

# After Ctrl-C, a fit gets time to write its checkpoint.
stop_gently <- function(child) {
  if (child$is_alive()) {
    child$interrupt()
    child$wait(15000)
    child$kill()
  }
}

fail <- function(lines) {
  first <- match(TRUE, startsWith(lines, "Error: "), nomatch = 1)
  text <- sub("^Error: ", "", paste(lines[seq_along(lines) >= first], collapse = "\n"))
  stop(errorCondition(if (nzchar(text)) text else "the popjax command was killed.", class = "popjax_error"))
}

# list(target_ess = 1000, resume = TRUE) becomes --target-ess=1000 --resume.
as_flags <- function(options) {
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    fail("name each option, as in target_ess = 1000.")
  }
  unlist(Map(function(name, value) {
    flag <- gsub("_", "-", name)
    if (isTRUE(value)) return(paste0("--", flag))
    if (isFALSE(value) && name %in% c("report", "aic")) return(paste0("--no-", flag))
    if (isFALSE(value) || is.null(value)) return(NULL)
    paste0("--", flag, "=", vapply(value, format, "", scientific = FALSE, digits = 15))
  }, names(options), options), use.names = FALSE)
}
