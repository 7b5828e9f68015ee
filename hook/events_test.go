package hook

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"handoff/internal/control"
)

func runAll(t *testing.T, name control.EventName, limit time.Duration, scripts map[string]string) (output string,
	err error) {
	t.Helper()
	dir := t.TempDir()
	for file, body := range scripts {
		if err := os.WriteFile(filepath.Join(dir, file), []byte(strings.ReplaceAll(body, "OUT", dir+"/out")),
			0o755); err != nil {
			t.Fatal(err)
		}
	}
	err = RunScripts(t.Context(), dir, limit, control.Event{Event: name, Domain: "a $(b)", Side: "source", Peer: "p"})
	text, _ := os.ReadFile(dir + "/out")
	return string(text), err
}

func TestOnlyAStartScriptStopsTheOthers(t *testing.T) {
	scripts := map[string]string{
		"10":           "#!/bin/sh\necho \"$1|$2|$3|$4\" >>OUT; grep -o '\"side\":\"source\"' >>OUT",
		"20":           "#!/bin/sh\necho not today >&2; exit 1",
		"30":           "#!/bin/sh\nsleep 1 & echo last >>OUT",
		"30.dpkg-dist": "#!/bin/sh\necho leftover >>OUT",
	}
	for name, last := range map[control.EventName]string{control.Start: "", control.Completion: "last\n"} {
		got, err := runAll(t, name, time.Minute, scripts)
		if want := "a $(b)|" + string(name) + "|source|p\n\"side\":\"source\"\n" + last; got != want ||
			err == nil || !strings.HasSuffix(err.Error(), "/20: not today") {
			t.Errorf("%s: got %q and %v, want %q", name, got, err, want)
		}
	}
}

func TestScriptsThatCannotEndOrBegin(t *testing.T) {
	for body, want := range map[string]string{
		"#!/bin/sh\nsleep 60":     "event_timeout",
		"#!/bin/sh\r\nexit 0\r\n": "carriage return",
		"exit 0":                  "first line",
	} {
		if _, err := runAll(t, control.Start, time.Second, map[string]string{"s": body}); err == nil ||
			!strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", body, err, want)
		}
	}
}
