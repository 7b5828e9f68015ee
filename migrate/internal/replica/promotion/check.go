package promotion

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/virt"
	"handoff/internal/virt/domxml"
	"handoff/migrate/internal/fence"
	"handoff/migrate/internal/plan"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/readiness"
	"handoff/migrate/internal/replica/store"
	"handoff/storage"
)

// silenceHolds is long enough for an operator to read the question, and for the guests of one command.
const silenceHolds = time.Minute

// An answer is what came of asking a peer.
type answer struct {
	time time.Time
	// silence is nil if it has answered.
	silence error
}

// askPeers hears what all peers know of the guest, and returns why its owner is silent, or nil.
func (s *Service) askPeers(ctx context.Context, owner ownership.Peer) (silence error) {
	guests, _ := s.host.Guests().List() // The status lists those that cannot be read.
	fences := fence.New(s.host)
	peers := fences.Peers(guests)
	name, isPeer := owner.Find(s.host.Settings().Config)
	if isPeer && !slices.Contains(peers, name) {
		peers = append(peers, name)
	}
	var asking sync.WaitGroup
	for _, peer := range peers {
		if last := s.lastAnswer(peer); last.silence != nil && time.Since(last.time) < silenceHolds {
			continue
		}
		asking.Go(func() {
			silence := fences.Ask(ctx, peer)
			s.mu.Lock()
			defer s.mu.Unlock()
			s.answers[peer] = answer{time.Now(), silence}
		})
	}
	asking.Wait()
	if !isPeer {
		return protocol.ErrNoSuchPeer
	}
	return s.lastAnswer(name).silence
}

// lastAnswer forgets a silence if the peer has been heard since.
func (s *Service) lastAnswer(peer string) answer {
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := s.answers[peer]; last.time.After(s.host.LastHeard(peer)) || last.silence == nil {
		return last
	}
	return answer{}
}

// An attempt is one order.
type attempt struct {
	*Service
	order  control.PromotionOrder
	point  *store.Point
	choice domxml.Promotion
	found  readiness.Findings
	// hasCopy means that this host has the guest already, shut off.
	hasCopy bool
	result  control.Promotion
}

// checkOwner has the refusals that --force overrides, and those that concern handoffs.
func (a *attempt) checkOwner(ctx context.Context) error {
	uuid, settings := a.point.UUID, a.host.Settings().Config
	for _, handoff := range a.host.Journal().Load().Handoffs() {
		if handoff.UUID == uuid {
			return fmt.Errorf("handoff %[1]s of it is not settled here, and may hold a copy that is newer than any point. "+
				"Decide that with `handoff resolve %[1]s`, and give up on %[2]s with `handoff forget %[1]s`",
				handoff.ID, handoff.Peer)
		}
	}
	if err := cmp.Or(a.host.Journal().CheckDeparture(uuid, false), a.host.CheckNoOverlays(uuid)); err != nil {
		return err
	}
	a.result.Peer = a.point.Owner.NameIn(settings)
	if silence := a.askPeers(ctx, a.point.Owner); silence != nil {
		a.result.Silence = silence.Error()
	}
	guest, err := a.host.Guests().Load(uuid)
	if err != nil || a.order.IsForced {
		return err
	}
	const override = "To start it from this point all the same, add --force"
	claim, hasClaim := guest.Claim()
	switch holder := claim.Holder.NameIn(settings); {
	case a.point.MovedTo != "":
		return fmt.Errorf("it has moved on to %s since; look for it there. %s", a.point.MovedTo, override)
	case hasClaim && holder == "":
		return fmt.Errorf("this host has had a later copy of it since. %s, which keeps that copy's files", override)
	case hasClaim && holder != a.result.Peer:
		return fmt.Errorf("it has moved on to %s since; look for it there. %s", holder, override)
	case a.result.Silence == "":
		return fmt.Errorf("%s answers, so `handoff move` there brings the guest with all of its writes. %s, "+
			"which pauses the copy there", a.result.Peer, override)
	}
	return nil
}

// checkGuest has the refusals that concern this host.
func (a *attempt) checkGuest(ctx context.Context) error {
	a.choice = domxml.Promotion{Paths: a.order.With, Without: a.order.Without}
	a.result.Point, a.result.Confirmed, a.result.Kept = a.point.Time, a.point.Confirmed, a.point.Replica
	err := virt.WithDomain(ctx, a.point.UUID, func(conn *virt.Conn, domain *virt.Domain, state virt.State) (err error) {
		if state != virt.Off {
			return errors.New("it is active on this host already; shut that copy off first")
		}
		guest, _ := a.host.Guests().Load(a.point.UUID) // checkOwner has read it.
		a.hasCopy = domain != nil && guest.Departure == nil
		if a.found, err = readiness.Of(ctx, a.host, conn, a.result.Peer, a.point.Guest, a.choice); err != nil {
			return err
		}
		_ = conn.Locate(a.found.Definition) // A disk whose pool is not here gets another path.
		return a.checkName(conn)
	})
	if err != nil {
		return err
	}
	a.result.Domain, a.result.Warnings = a.found.Definition.Name, a.found.Warnings
	if a.point.Suspicion != "" {
		a.result.Warnings = append(a.result.Warnings, a.point.Suspicion)
	}
	a.warnOfLittleRoom()
	refusals := plan.Obstacles(a.found.Refusals)
	refusals.Add(a.checkDisks()...)
	refusals.Add(a.checkStatePaths())
	if len(a.found.Obstacles) > 0 && !a.order.StaysDown {
		refusals = append(refusals, a.found.Obstacles...)
		return fmt.Errorf("%w\nTo mend its definition with `virsh edit` first, add --no-start", refusals)
	}
	return refusals.Err()
}

// warnOfLittleRoom refuses nothing, since a guest that writes little is better than none.
func (a *attempt) warnOfLittleRoom() {
	const little = 256 << 20
	if free, _, err := storage.FreeSpace(a.point.Directory); err == nil && free < little {
		a.result.Warnings = append(a.result.Warnings, fmt.Sprintf("%s has only %s free, and the guest's writes go there",
			filepath.Dir(a.point.Directory), humanize.Bytes(uint64(free))))
	}
}

func (a *attempt) checkName(conn *virt.Conn) error {
	definition := a.found.Definition
	if definition.UUID != a.point.UUID {
		return errors.New("its point has the definition of another guest")
	}
	namesake, err := conn.Lookup(definition.Name)
	if err == nil && namesake.UUID() != definition.UUID {
		return fmt.Errorf("another domain has the name %q; give that one another with `virsh domrename`", definition.Name)
	}
	return nil
}

func (a *attempt) checkDisks() (refusals []error) {
	for _, target := range a.found.Unreplicated {
		refusals = append(refusals, fmt.Errorf("its disk %[1]s is not replicated; leave it out with --without %[1]s, "+
			"or name one that this host has with --with %[1]s=PATH", target))
	}
	for _, target := range a.point.Targets {
		if _, isNamed := a.order.With[target]; isNamed || slices.Contains(a.order.Without, target) {
			refusals = append(refusals, fmt.Errorf("its disk %s is replicated, so --with and --without are not for it", target))
		}
	}
	return refusals
}
