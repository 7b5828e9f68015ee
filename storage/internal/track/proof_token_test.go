package track

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"handoff/internal/durable"
)

func TestOnlyAbandonedTokensAreRemoved(t *testing.T) {
	state, images := t.TempDir(), t.TempDir()
	tracker := NewTracker(state, state)
	leave := func(token, content string) string {
		path := filepath.Join(images, tokenPrefix+token)
		if err := durable.Save(filepath.Join(tracker.tokenRecords(), token+".json"), tokenRecord{path}); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	expect := func(dir string, want ...string) {
		t.Helper()
		if got, _ := filepath.Glob(dir + "/*"); !slices.Equal(got, want) {
			t.Errorf("there are %q, want %q", got, want)
		}
	}
	leave("abandoned", "")
	written := leave("written", "someone's data")
	withdraw, err := tracker.placeToken(images, "held")
	if err != nil {
		t.Fatal(err)
	}
	if err := tracker.RemoveAbandonedProofs(); err != nil {
		t.Fatal(err)
	}
	expect(images, filepath.Join(images, tokenPrefix+"held"), written)
	withdraw()
	expect(images, written)
	expect(tracker.tokenRecords())
}
