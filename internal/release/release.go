// Package release says which version of Handoff this is, and names the versions that other daemons report.
package release

import (
	"regexp"
	"strings"
)

// The Makefile reads the packages' version from this line. It sets the variable to VERSION, if that is given.
var version = "0.3.0"

// Version returns this program's version.
func Version() string { return version }

// Before 0.3.0, the Makefile numbered a build by its date and commit. Any other build reported
// what Go knew of the checkout, which is a pseudo-version or nothing.
var unnumbered = regexp.MustCompile(`^(0\.\d{8}\.\d{4}\+.*|v0\.0\.0-.*|\(devel\)|unknown|0|)$`)

// Name returns the version that a daemon has reported, as the manual calls it.
func Name(reported string) string {
	switch {
	case !unnumbered.MatchString(reported):
		return reported
	case strings.Contains(reported, "f87863c"):
		return "0.1.0"
	case strings.Contains(reported, "a999f2a"):
		return "0.2.0"
	}
	return "older than 0.3.0"
}
