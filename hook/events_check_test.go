package hook

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"handoff/internal/control"
)

func TestAScriptThatIsNotRunIsAnErrorOfTheLastEvent(t *testing.T) {
	dir := t.TempDir()
	err := errors.Join(
		os.WriteFile(filepath.Join(dir, "plain"), []byte("#!/bin/sh\n"), 0o644),
		os.WriteFile(filepath.Join(dir, "plain.bak"), []byte("#!/bin/sh\n"), 0o644),
		os.WriteFile(filepath.Join(dir, "names"), []byte("web 192.0.2.1\n"), 0o644),
		os.Symlink("gone", filepath.Join(dir, "link")),
	)
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []control.EventName{control.Start, control.Switchover} {
		if err := RunScripts(t.Context(), dir, time.Minute, control.Event{Event: name}); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	for _, name := range []control.EventName{control.Completion, control.Failure, control.Release} {
		lines := strings.Split(fmt.Sprint(RunScripts(t.Context(), dir, time.Minute, control.Event{Event: name})), "\n")
		if len(lines) != 2 || !strings.Contains(lines[0], "link: it is a link") ||
			!strings.Contains(lines[1], "plain: it is not executable") {
			t.Errorf("%s: got %q", name, lines)
		}
	}
}

func TestCheckScripts(t *testing.T) {
	for _, c := range []struct {
		body string
		mode os.FileMode
		want string
	}{
		{"#! /bin/sh -e\n", 0o755, ""},
		{elfMagic, 0o755, ""},
		{"", 0o644, ""},
		{elfMagic, 0o644, "chmod +x"},
		{"#!/bin/sh\r\n", 0o755, "carriage return"},
		{"#!\n", 0o755, "first line"},
		{"true\n", 0o755, "first line"},
		{"#!/no/such/python\n", 0o755, "lacks /no/such/python"},
	} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, "script"), []byte(c.body), c.mode); err != nil {
			t.Fatal(err)
		}
		err := errors.Join(CheckScripts(dir)...)
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%q with mode %o: got %v, want %q", c.body, c.mode, err, c.want)
		}
	}
}
