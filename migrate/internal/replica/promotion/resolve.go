package promotion

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"handoff/internal/control"
	"handoff/internal/ownership"
	"handoff/internal/retention"
	"handoff/internal/virt"
	"handoff/migrate/internal/fence"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/oldcopy"
	"handoff/migrate/internal/replica/store"
)

// The host whose copy is chosen begins a generation that outranks both. Every step can be repeated, and none lets a
// paused copy run before the other is paused.

var (
	errNoPeer    = errors.New("the host with the other copy is no peer of this one")
	errOvertaken = errors.New("the guest has been moved, promoted or chosen elsewhere meanwhile")
)

// Resolve carries out an operator's choice, on whichever of the two hosts it is made.
func Resolve(ctx context.Context, host *local.Host, uuid string, choice control.Choice) (warning string, err error) {
	if choice.Peer == "" {
		return keep(ctx, host, uuid, "", choice.IsForced)
	}
	return callResolve(ctx, host, choice.Peer, protocol.ResolveRequest{UUID: uuid})
}

// Answer is Resolve for a peer's request.
func Answer(ctx context.Context, host *local.Host, peer string, request protocol.ResolveRequest) (warning string, err error) {
	if request.Chosen == nil {
		return keep(ctx, host, request.UUID, peer, false)
	}
	return "", giveUp(ctx, host, peer, protocol.Claim{UUID: request.UUID, Claim: ownership.Claim{Generation: *request.Chosen}})
}

func callResolve(ctx context.Context, host *local.Host, peer string, request protocol.ResolveRequest) (string, error) {
	const limit = 3 * time.Minute
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("%s has not answered for %s", peer, limit))
	defer cancel()
	// This has a short limit of its own.
	if err := fence.New(host).Ask(ctx, peer); err != nil {
		return "", fmt.Errorf("%s does not answer: %w", peer, err)
	}
	client, err := protocol.Dial(ctx, host.Settings().Config, peer)
	if err != nil {
		return "", err
	}
	defer client.Close()
	reply, err := client.Call(ctx, protocol.Request{Resolve: &request})
	return reply.Warning, err
}

// giveUp returns nil only once no copy runs here. The peer's replica then sets it aside.
func giveUp(ctx context.Context, host *local.Host, peer string, chosen protocol.Claim) error {
	fences := fence.New(host)
	newer, err := fences.Answer(ctx, peer, []protocol.Claim{chosen})
	if err != nil {
		return err
	}
	if len(newer) > 0 || host.Journal().IsArriving(chosen.UUID) {
		return errOvertaken
	}
	if _, err := fences.Enforce(ctx, chosen.UUID); err != nil {
		return err
	}
	err = host.Guests().Edit(chosen.UUID, func(guest *ownership.GuestRecord) {
		if guest.Fence != nil && guest.IsFenced() {
			guest.Fence.IsGivenUp = true
		}
	})
	if err != nil {
		return err
	}
	return virt.WithDomain(ctx, chosen.UUID, func(_ *virt.Conn, _ *virt.Domain, state virt.State) error {
		if state == virt.Running {
			return errors.New("a copy that Handoff knows nothing of runs there; stop it first")
		}
		return nil
	})
}

// A keeper has the lock of a guest whose copy here has been chosen.
type keeper struct {
	host  *local.Host
	guest ownership.GuestRecord
	// other is the name of the host with the other copy.
	other    string
	isForced bool
	warnings []string
}

// keep takes "" for the other host unless that has asked.
func keep(ctx context.Context, host *local.Host, uuid, other string, isForced bool) (warning string, err error) {
	lock, err := host.Guests().Lock(ctx, uuid, ownership.LockTimeout)
	if err != nil {
		return "", err
	}
	defer lock.Release()
	k := &keeper{host: host, other: other, isForced: isForced}
	if err := k.check(ctx, uuid); err != nil {
		return "", err
	}
	if k.guest.IsSetAside() {
		k.warnings = append(k.warnings, "the chosen copy had been set aside, and lacks what the other has written")
	}
	err = k.run(ctx)
	return strings.Join(k.warnings, "; "), err
}

func (k *keeper) check(ctx context.Context, uuid string) (err error) {
	if err := k.host.Journal().CheckDeparture(uuid, false); err != nil {
		return err
	}
	if k.guest, err = k.host.Guests().Load(uuid); err != nil {
		return err
	}
	silence := errNoPeer
	if k.other = cmp.Or(k.other, k.findOther()); k.other != "" {
		silence = fence.New(k.host).Ask(ctx, k.other)
	}
	if k.guest, err = k.host.Guests().Load(uuid); err != nil {
		return err
	}
	if err := k.checkCopy(ctx); err != nil {
		return err
	}
	if silence != nil && !k.isForced {
		return fmt.Errorf("nothing is chosen, since the other copy cannot be paused (%w). If it does not run, add --force",
			silence)
	}
	return nil
}

func (k *keeper) checkCopy(ctx context.Context) error {
	switch {
	case k.guest.Generation == nil || k.guest.Departure != nil:
		return errors.New("the chosen host has no copy of the guest that could run; " +
			"`handoff replica promote` starts one from a replica")
	case k.guest.IsSetAside() && !oldcopy.NewStore(k.host).Has(k.guest.Fence.OldCopy):
		return errors.New("the chosen host's copy has been discarded")
	case k.guest.IsSetAside():
		return nil
	}
	return virt.WithDomain(ctx, k.guest.UUID, func(_ *virt.Conn, domain *virt.Domain, _ virt.State) error {
		if domain == nil {
			return errors.New("the guest is not defined on the chosen host")
		}
		return nil
	})
}

// findOther returns "" if the guest has to do with no host that is still a peer.
func (k *keeper) findOther() string {
	var hosts []ownership.Peer
	if k.guest.Latest != nil {
		hosts = append(hosts, k.guest.Latest.Holder)
	}
	if order := k.ownOrder(); order != nil {
		hosts = append(hosts, ownership.PeerOf(*order))
	}
	for _, host := range hosts {
		if name, isPeer := host.Find(k.host.Settings().Config); isPeer {
			return name
		}
	}
	return ""
}

// ownOrder returns that of the guest's replica elsewhere, or nil.
func (k *keeper) ownOrder() *control.JobOrder {
	if job := k.host.ReplicaOf(k.guest.UUID); job != nil {
		return &job.JobOrder
	}
	return k.guest.Replica
}

func (k *keeper) run(ctx context.Context) error {
	chosen := k.guest.Promoted(journal.NewID(), time.Now(), nil)
	// A copy that runs must know the generation first, or the other host's word of it would fence that copy too.
	if !k.guest.IsFenced() {
		if err := k.commit(chosen); err != nil {
			return err
		}
	}
	if err := k.pauseOther(ctx, chosen); err != nil {
		return err
	}
	order := k.newOrder()
	if err := store.NewService(k.host).Keep(ctx, k.guest.UUID); err != nil {
		return err
	}
	if err := oldcopy.NewStore(k.host).Restore(ctx, k.guest.UUID); err != nil {
		return err
	}
	if err := k.commit(chosen); err != nil {
		return err
	}
	if err := k.replaceReplica(order); err != nil {
		return err
	}
	return k.liftFence(ctx, chosen)
}

func (k *keeper) commit(chosen ownership.Generation) error {
	defer k.host.NewClaims.Raise()
	return k.host.Guests().Edit(k.guest.UUID, func(guest *ownership.GuestRecord) { guest.Own(chosen) })
}

func (k *keeper) pauseOther(ctx context.Context, chosen ownership.Generation) error {
	err := errNoPeer
	if k.other != "" {
		_, err = callResolve(ctx, k.host, k.other, protocol.ResolveRequest{UUID: k.guest.UUID, Chosen: &chosen})
	}
	switch {
	case err == nil:
	case !k.isForced && strings.Contains(err.Error(), errOvertaken.Error()):
		return fmt.Errorf("%w, and that stands; see `handoff replica list` before you choose again", errOvertaken)
	case !k.isForced && !k.guest.IsFenced():
		return fmt.Errorf("the choice is recorded, and the other copy is paused once its host hears of it. "+
			"That is not known to have happened (%w); repeat the command", err)
	case !k.isForced:
		return fmt.Errorf("the other copy is not known to be paused (%w). If it does not run, add --force", err)
	default:
		k.warnings = append(k.warnings, fmt.Sprintf("the other copy is not known to be paused (%v)", err))
	}
	return nil
}

// newOrder takes the options of the replica that the guest has, on either host.
func (k *keeper) newOrder() *control.JobOrder {
	order := control.JobOrder{EverySeconds: control.UsualReplicaInterval.Seconds()}
	order = *cmp.Or(k.ownOrder(), store.NewService(k.host).OrderOf(k.guest.UUID), &order)
	keep := retention.Default()
	if order.Turn != nil {
		keep = order.Turn.Keep
	}
	order.Turn = &control.Turn{Keep: keep}
	return turned(k.host, order, k.guest, ownership.PeerNamed(k.host.Settings().Config, k.other))
}

func (k *keeper) replaceReplica(order *control.JobOrder) error {
	defer k.host.Settled.Raise()
	if err := k.host.EndReplica(k.guest.UUID, errors.New("an operator has chosen between the guest's copies")); err != nil {
		return err
	}
	return k.host.Guests().Edit(k.guest.UUID, func(guest *ownership.GuestRecord) { guest.Replica = order })
}

func (k *keeper) liftFence(ctx context.Context, chosen ownership.Generation) error {
	guest, err := k.host.Guests().Load(k.guest.UUID)
	if err := cmp.Or(err, guest.CheckFence()); err != nil || guest.Fence == nil {
		return err
	}
	err = virt.WithDomain(ctx, guest.UUID, func(_ *virt.Conn, domain *virt.Domain, state virt.State) error {
		if domain == nil {
			return virt.ErrNoDomain
		}
		return k.putBack(*guest.Fence, domain, state)
	})
	if err != nil {
		return fmt.Errorf("the copy is chosen, but does not run: %w", err)
	}
	go k.host.Tell(k.host.Lifetime, control.Event{
		Event: control.Promote, Side: "destination", ID: chosen.ID, Domain: guest.Name, UUID: guest.UUID, Peer: k.other,
		Started: chosen.Began,
	})
	return k.host.Guests().Edit(guest.UUID, func(guest *ownership.GuestRecord) { guest.Fence = nil })
}

func (k *keeper) putBack(fence ownership.Fence, domain *virt.Domain, state virt.State) error {
	if fence.HadAutostart {
		if err := domain.SetAutostart(true); err != nil {
			return err
		}
	}
	switch {
	case state == virt.Off && (fence.WasRunning || fence.HadAutostart):
		return domain.Start()
	case state == virt.Off:
		k.warnings = append(k.warnings, "the chosen copy is shut off, so start it with `virsh start`")
	case state != virt.Running && fence.WasRunning:
		return domain.Resume()
	}
	return nil
}
