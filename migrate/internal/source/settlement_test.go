package source

import (
	"context"
	"io"
	"os"
	"testing"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
)

func TestHandoffThatWasNeverJournalledSettlesWithoutTheJournal(t *testing.T) {
	log := logrus.New()
	log.SetOutput(io.Discard)
	announce := func(context.Context, control.Event) error { return nil }
	options := local.Options{StateDir: t.TempDir(), Log: log, Announce: announce}
	service := NewService(local.NewHost(t.Context(), options, &config.Config{}), nil)
	handoff := journal.Handoff{ID: journal.NewID(), UUID: "00112233-4455-6677-8899-aabbccddeeff", Peer: "removed"}
	record := journal.Outgoing{Handoff: handoff, IsStopped: true}
	settlement := service.addSettlement(record, func(error) error { return nil })
	if err := settlement.settle(); err != nil || len(service.Unsettled()) > 0 {
		t.Errorf("it is not settled: %v", err)
	}
	if _, err := os.Stat(options.StateDir + "/journal"); err == nil {
		t.Error("it needed room in the journal")
	}
}
