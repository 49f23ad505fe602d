# Times run.R on the arrays of the working directory. timing.py has the rule and the file format.
local({
  options <- commandArgs(trailingOnly = TRUE)
  if (!suppressWarnings(suppressMessages(require(options[1], character.only = TRUE)))) {
    cat("@absent\n")
    quit()
  }
  for (file in list.files(pattern = "[.]input$")) {
    input <- file(file, "rb")
    lengths <- readBin(input, "double", readBin(input, "double"))
    values <- readBin(input, "double", prod(lengths))
    close(input)
    if (length(lengths) > 1) dim(values) <- lengths
    assign(sub("[.]input$", "", file), values, globalenv())
  }
  write_array <- function(values, file) {
    lengths <- if (is.null(dim(values))) length(values) else dim(values)
    writeBin(c(length(lengths), lengths, as.double(values)), file)
  }
  clock <- if (options[4] == "cpu") function() sum(proc.time()[1:2]) else function() as.double(Sys.time())

  set.seed(0)
  source("setup.R")
  run <- parse("run.R")
  cat("@ready\n")
  flush(stdout())
  seconds <- NULL
  while (sum(seconds) < as.double(options[2]) && length(seconds) < as.double(options[3])) {
    start <- clock()
    calls <- 0
    # CPU time comes in whole milliseconds, so a short call is repeated.
    repeat {
      estimates <- eval(run, globalenv())
      calls <- calls + 1
      if (options[4] != "cpu" || clock() - start >= 0.05) break
    }
    seconds <- c(seconds, (clock() - start) / calls)
  }
  write_array(seconds, "seconds")
  write_array(estimates, "estimates")
})
