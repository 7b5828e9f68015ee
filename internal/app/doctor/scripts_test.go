package doctor

import (
	"strings"
	"testing"
	"time"

	"handoff/internal/scriptlog"
)

func TestOnlyAGuestsLatestScriptsCount(t *testing.T) {
	store := scriptlog.Store(t.TempDir())
	failed := scriptlog.Result{Failures: []string{"it failed"}}
	now := time.Now()
	for _, record := range []scriptlog.Entry{
		{ID: "1", UUID: "mended", Started: now},
		{ID: "2", UUID: "mended", Started: now.Add(-time.Hour), Own: failed},
		{ID: "3", UUID: "long ago", Started: now.Add(-2 * mentionFailuresFor), Own: failed},
		{ID: "4", UUID: "broken", Started: now, Own: failed},
	} {
		if err := store.Save(record); err != nil {
			t.Fatal(err)
		}
	}
	var e exam
	e.scriptFailures(store)
	if len(e.findings) != 1 || !strings.HasSuffix(e.findings[0].Fix, store.Path("4")) {
		t.Errorf("got %+v", e.findings)
	}
}
