package doctor

import (
	"fmt"
	"time"

	"handoff/hook"
	"handoff/internal/scriptlog"
)

const mentionFailuresFor = 7 * 24 * time.Hour

func (e *exam) scripts(dir string) {
	for _, err := range hook.CheckScripts(dir) {
		e.note(Problem, "event script", err.Error(), "mend it, or give it a name that starts with a dot")
	}
}

// scriptFailures reports only each guest's latest handoff, since its scripts supersede those of earlier ones.
func (e *exam) scriptFailures(store scriptlog.Store) {
	records, err := store.List()
	if err != nil {
		e.note(Advice, "event script", err.Error(), "remove that file")
	}
	latest := map[string]string{}
	for _, record := range records {
		latest[record.UUID] = record.ID
	}
	for _, record := range records {
		if latest[record.UUID] != record.ID || time.Since(record.Started) > mentionFailuresFor {
			continue
		}
		for _, failure := range record.Failures() {
			e.note(Advice, "event script",
				fmt.Sprintf("in the latest handoff of domain %q, %s", record.Domain, failure),
				"do the script's work by hand, and then remove "+store.Path(record.ID))
		}
	}
}
