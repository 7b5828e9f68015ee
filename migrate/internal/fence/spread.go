package fence

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/syncx"
	"handoff/migrate/internal/protocol"
)

const (
	// lookEvery is for what a command or the hook has changed, since those raise no signal.
	lookEvery = 2 * time.Second
	// resumedFor is the longest that a fenced copy runs after it has been resumed.
	resumedFor = 100 * time.Millisecond

	exchangeLimit = 10 * time.Second
	longestRest   = 5 * time.Second
)

// A watch is the daemon's work in the background.
type watch struct {
	Service
	boot Boot
	// running has all of its goroutines.
	running sync.WaitGroup
	// mayHaveWork wakes the goroutine that starts guests and runs scripts.
	mayHaveWork syncx.Signal

	mu sync.Mutex
	// heard has, for each peer, the generations that this host knew when the two last spoke.
	heard      map[string]string
	isSpeaking map[string]bool
}

// Watch spreads this host's claims, keeps its fenced copies paused, and starts the guests that were held at boot. It
// returns when ctx ends.
func (s Service) Watch(ctx context.Context, boot Boot) {
	w := &watch{
		Service: s, boot: boot, mayHaveWork: syncx.NewSignal(), heard: map[string]string{}, isSpeaking: map[string]bool{},
	}
	defer w.running.Wait()
	w.running.Go(func() { _ = syncx.Every(ctx, time.Second, w.mayHaveWork, func() error { return w.tend(ctx) }) })
	for ctx.Err() == nil {
		records, _ := s.host.Guests().List() // The status lists those that cannot be read.
		w.spread(ctx, records)
		w.keepPaused(ctx, records)
	}
}

// tend has what may take long. It never fails.
func (w *watch) tend(ctx context.Context) error {
	w.startHeld(ctx)
	w.announceUnconfirmed(ctx)
	w.announceFences(ctx)
	return nil
}

func (w *watch) spread(ctx context.Context, records []ownership.GuestRecord) {
	var known strings.Builder
	for _, claim := range claimsOf(records) {
		known.WriteString(claim.ID)
	}
	if known.Len() == 0 {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, peer := range w.Peers(records) {
		if w.heard[peer] != known.String() && !w.isSpeaking[peer] {
			w.isSpeaking[peer] = true
			w.running.Go(func() { w.speakUntilHeard(ctx, peer, known.String()) })
		}
	}
}

func (w *watch) speakUntilHeard(ctx context.Context, peer, known string) {
	err := w.Speaker().exchangeInTime(ctx, peer)
	for rest := longestRest / 16; err != nil && ctx.Err() == nil && !errors.Is(err, protocol.ErrNoSuchPeer); {
		syncx.Sleep(ctx, rest)
		rest = min(2*rest, longestRest)
		err = w.Speaker().exchangeInTime(ctx, peer)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.isSpeaking[peer] = false
	if err != nil {
		return
	}
	w.heard[peer] = known
	w.boot.NoteAnswer(peer)
	w.host.NoteHeard(peer)
	w.host.NewClaims.Raise()
	w.mayHaveWork.Raise()
}

func (s Speaker) exchangeInTime(ctx context.Context, peer string) error {
	ctx, cancel := context.WithTimeoutCause(ctx, exchangeLimit, fmt.Errorf("nothing has come for %s", exchangeLimit))
	defer cancel()
	if err := s.Exchange(ctx, peer); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// Ask exchanges claims with a peer, and waits a few seconds at most.
func (s Service) Ask(ctx context.Context, peer string) error {
	defer s.host.NewClaims.Raise()
	return s.Speaker().exchangeInTime(ctx, peer)
}

// Peers names all that are paired, and those of a fleet that have to do with these guests.
func (s Service) Peers(records []ownership.GuestRecord) (names []string) {
	settings := s.host.Settings().Config
	var hosts []ownership.Peer
	for _, peer := range settings.Peers {
		hosts = append(hosts, ownership.PeerNamed(settings, peer.Name))
	}
	for _, claim := range claimsOf(records) {
		hosts = append(hosts, claim.Holder)
	}
	for _, record := range records {
		if record.Replica != nil {
			hosts = append(hosts, ownership.PeerOf(*record.Replica))
		}
	}
	open, _ := s.host.History().Open() // The status lists the records that cannot be read.
	for _, job := range open {
		if job.Kind == control.ReplicaKind {
			hosts = append(hosts, ownership.PeerOf(job.JobOrder))
		}
	}
	for _, host := range hosts {
		if name, isPeer := host.Find(settings); isPeer && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}
