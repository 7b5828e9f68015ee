package main

import (
	"os"
	"strings"
	"testing"
)

func TestBadFlagValuesAreExplained(t *testing.T) {
	for line, want := range map[string]string{
		"profile --sample many":  `--sample must be a whole number from 0 to 65535, not "many"`,
		"profile --sample 70000": `--sample must be a whole number from 0 to 65535, not "70000"`,
		"cache list --json=yes":  `--json must be true or false, not "yes"`,
		"status --jsno":          "unknown flag: --jsno",
	} {
		status, complaint := runLine(t, line)
		if status != exitUsage || !strings.HasPrefix(complaint, "handoff: "+want+"\n") {
			t.Errorf("%s: exit status %d, and %q; want %q", line, status, complaint, want)
		}
	}
}

func runLine(t *testing.T, line string) (status int, complaint string) {
	t.Helper()
	captured, err := os.Create(t.TempDir() + "/stderr")
	if err != nil {
		t.Fatal(err)
	}
	defer captured.Close()
	args, stderr := os.Args, os.Stderr
	defer func() { os.Args, os.Stderr = args, stderr }()
	os.Args, os.Stderr = strings.Fields("handoff "+line), captured
	status = run()
	text, err := os.ReadFile(captured.Name())
	if err != nil {
		t.Fatal(err)
	}
	return status, string(text)
}
