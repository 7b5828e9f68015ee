package main

import (
	"strings"
	"testing"

	"handoff/internal/release"
)

func TestCommandAndFlagPrintTheSameVersion(t *testing.T) {
	want := "handoff version " + release.Version() + "\n"
	for _, argument := range []string{"version", "--version"} {
		var out strings.Builder
		root := rootCommand()
		root.SetOut(&out)
		root.SetArgs([]string{argument})
		if err := root.Execute(); err != nil || out.String() != want {
			t.Errorf("%s printed %q, with %v; want %q", argument, out.String(), err, want)
		}
	}
}
