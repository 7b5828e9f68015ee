// Package manual tests the README and the pages in docs against the repository: each link, and
// each file, package, test, make target, command, flag and setting that they name.
package manual
