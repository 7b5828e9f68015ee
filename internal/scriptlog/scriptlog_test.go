package scriptlog

import (
	"os"
	"slices"
	"strings"
	"testing"
)

func TestARestartEndsWhatWasRunning(t *testing.T) {
	store := Store(t.TempDir())
	for _, entry := range []Entry{
		{ID: "ended", Peer: "b", AtPeer: Result{Failures: []string{"it failed"}}},
		{ID: "running", Peer: "b", Own: Result{IsRunning: true}, AtPeer: Result{IsRunning: true}},
	} {
		if err := store.Save(entry); err != nil {
			t.Fatal(err)
		}
	}
	if got := store.Warnings("running"); len(got) != 1 || !strings.Contains(got[0], "still running") {
		t.Errorf("before the restart: %q", got)
	}
	if err := store.NoteRestart(); err != nil {
		t.Fatal(err)
	}
	if got := store.Warnings("running"); len(got) != 2 || !strings.Contains(got[0], "may not have run") ||
		got[1] != "on b, "+NotHeard {
		t.Errorf("after the restart: %q", got)
	}
	if got := store.Warnings("ended"); !slices.Equal(got, []string{"on b, it failed"}) {
		t.Errorf("of scripts that had ended: %q", got)
	}
}

func TestOnlyAMissingRecordMeansNoScripts(t *testing.T) {
	store := Store(t.TempDir())
	if got := store.Warnings("id"); got != nil {
		t.Errorf("without a entry: %q", got)
	}
	if err := store.Save(Entry{ID: "id"}); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(store.Path("id"), 10); err != nil {
		t.Fatal(err)
	}
	if got := store.Warnings("id"); len(got) != 1 || !strings.Contains(got[0], store.Path("id")) {
		t.Errorf("with a damaged entry: %q", got)
	}
}
