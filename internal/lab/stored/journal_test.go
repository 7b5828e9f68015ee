package stored

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/migrate"
	"handoff/storage"
)

// The journal has four records, none of which needs libvirt to go on. A handoff's ID and
// its guest's UUID end in the same digit.
var journal = []struct {
	digit, domain string
	direction     control.Direction
	phase         control.Phase
	blocksStart   bool
}{
	{"4", "offered", control.Outgoing, control.Unknown, true},
	{"5", "moved", control.Outgoing, control.Settling, true},
	{"6", "held", control.Incoming, control.Unknown, true},
	{"7", "forced", control.Incoming, control.Settling, false},
}

const id = "000000000000000"

// startHost knows no peer, so it dials nobody.
func startHost(t *testing.T, h host) *migrate.Host {
	t.Helper()
	settings, err := config.Load(h.config)
	must(t, err)
	settings.Peers = nil
	log := logrus.New()
	log.SetOutput(io.Discard)
	started, err := migrate.NewHost(t.Context(), migrate.Options{
		StateDir: h.state,
		Catalog:  storage.NewCatalog(h.state),
		Tracker:  storage.NewTracker(h.state, h.run),
		Caches:   storage.NewCaches(h.state, h.run),
		Log:      log,
		Announce: func(context.Context, control.Event) error { return nil },
	}, settings)
	must(t, err)
	return started
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(30 * time.Second)
	for !done() {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func TestJournalBlocksStarts(t *testing.T) { onEachRelease(t, testJournalBlocksStarts) }

func testJournalBlocksStarts(t *testing.T, h host) {
	for _, record := range journal {
		err := migrate.CheckStart(h.state, uuid+record.digit)
		blocked := err != nil && strings.Contains(err.Error(), id+record.digit)
		expect(t, "the start of "+record.domain+" is blocked", blocked, record.blocksStart)
	}
}

func TestJournalIsTakenUp(t *testing.T) { onEachRelease(t, testJournalIsTakenUp) }

func testJournalIsTakenUp(t *testing.T, h host) {
	// The host takes these two a step further and saves them, which shows all that it has read.
	outPath := h.state + "/journal/out-" + id + "5.json"
	inPath := h.state + "/journal/in-" + id + "7.json"
	stored := map[string][]byte{outPath: read(t, outPath), inPath: read(t, inPath)}
	for path := range stored {
		must(t, os.Link(path, h.root+"/"+hashOf(path)))
	}

	started := startHost(t, h)
	for path, before := range stored {
		await(t, path+" to be saved again", func() bool { return !sameFile(t, path, h.root+"/"+hashOf(path)) })
		expectKept(t, path, before, read(t, path))
	}
	await(t, "each unsettled handoff to say why", func() bool {
		return !slices.ContainsFunc(started.Handoffs(), func(h control.Handoff) bool {
			return h.Problem == "" && h.Domain != "forced"
		})
	})

	var got, want []string
	for _, h := range started.Handoffs() {
		when := h.Started.Format(time.RFC3339)
		got = append(got, fmt.Sprintln(h.ID, h.Domain, h.UUID, h.Peer, when, h.Direction, h.Phase))
	}
	for _, r := range journal {
		const when = "2026-01-02T03:04:05Z"
		want = append(want, fmt.Sprintln(id+r.digit, r.domain, uuid+r.digit, "edge", when, r.direction, r.phase))
	}
	expect(t, "handoffs", got, want)
	isOnRecord := storage.NewDepartures(h.state).LeftBy(uuid+"5", h.image("moved.img"))
	expect(t, "the moved guest's disk is on record", isOnRecord, true)
}

func sameFile(t *testing.T, a, b string) bool {
	t.Helper()
	statA, err := os.Stat(a)
	must(t, err)
	statB, err := os.Stat(b)
	must(t, err)
	return os.SameFile(statA, statB)
}
