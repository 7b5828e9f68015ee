// Package release says which Handoff this is.
package release

import (
	"cmp"
	"runtime/debug"
)

// version is set by the Makefile.
var version string

// Version falls back on what Go knows of the checkout.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		return cmp.Or(version, info.Main.Version)
	}
	return cmp.Or(version, "unknown")
}
