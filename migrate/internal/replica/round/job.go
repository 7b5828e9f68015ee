package round

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"

	"handoff/internal/control"
	"handoff/internal/jobs"
	"handoff/internal/link"
	"handoff/internal/virt"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/pipeline"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/replica/sums"
)

var errNotDefined = errors.New("the guest is not defined on this host")

// A try is one round. It implements jobs.Try.
type try struct {
	host *local.Host
	job  control.Job
	peer string
	// find asks libvirt, except in tests.
	find       func(context.Context) (*description, guest, error)
	spoolLimit int64
	// isOfMove means that the round is a step of a move. point is the ID of the one that it has made.
	isOfMove bool
	point    string
	ctx      context.Context
	cancel   context.CancelCauseFunc

	mu sync.Mutex
	// session is nil until the peer has answered, and limit unless the operator has given one.
	session  *link.Session
	limit    *int64
	now      control.Moment
	standing standing
}

// NewTry returns a round of a replica's job, to the peer of that name.
func NewTry(host *local.Host, job control.Job, peer string) jobs.Try {
	return newTry(host.Lifetime, host, job, peer)
}

func newTry(ctx context.Context, host *local.Host, job control.Job, peer string) *try {
	t := &try{host: host, job: job, peer: peer, spoolLimit: mostSpooled}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	t.find = func(ctx context.Context) (*description, guest, error) {
		// A daemon that has died may have left a backup. That must end even while the peer cannot be reached.
		if err := endBackup(ctx, job.UUID); err != nil {
			return nil, nil, err
		}
		found, err := describeGuest(ctx, job.UUID, job.Excluded)
		if err != nil {
			return nil, nil, err
		}
		found.isOfMove, found.tethers = t.isOfMove, host.Tethers()
		// This round would take the replica from a move's own.
		if err := found.checkIdle(host); err != nil {
			return nil, nil, err
		}
		if found.isStopped {
			return found, stoppedGuest{found, host}, nil
		}
		return found, runningGuest{found, host}, nil
	}
	return t
}

func describeGuest(ctx context.Context, uuid string, excluded []string) (found *description, err error) {
	err = virt.WithDomain(ctx, uuid, func(conn *virt.Conn, domain *virt.Domain, state virt.State) error {
		if domain == nil {
			return errNotDefined
		}
		found, err = describe(conn, domain, state, excluded)
		return err
	})
	return found, err
}

func (t *try) Stop(cause error) error {
	t.cancel(cause)
	return nil
}

func (t *try) SetLimit(limit int64) {
	t.update(func() {
		t.limit = &limit
		t.applyLimit()
	})
}

func (t *try) noteSession(session *link.Session) {
	t.update(func() {
		t.session = session
		t.applyLimit()
	})
}

func (t *try) update(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
}

// applyLimit needs the lock.
func (t *try) applyLimit() {
	if t.session != nil && t.limit != nil {
		t.session.IgnoreSettings()
		t.session.LimitBulk(cmp.Or(*t.limit, math.MaxInt64))
	}
}

func (t *try) Transfer() *control.Transfer {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.session == nil {
		return nil
	}
	sent, _ := t.session.BulkUsage()
	return &control.Transfer{
		Phase: control.Copying, Mode: t.now.Mode, Bandwidth: t.now.Bandwidth, LinkDown: protocol.OutageOf(t.session),
		DataBytes: t.now.DataBytes, SentBytes: sent, LeftBytes: t.standing.left, Behind: t.standing.behind,
		Progress: min(0.99, float64(t.standing.done)/float64(max(t.standing.done+t.standing.left, 1))),
	}
}

func (t *try) Run() (result jobs.Result) {
	defer t.cancel(nil)
	if went, hasLeft := t.departure(); hasLeft {
		stop := protocol.ReplicaStop{MovedTo: went}
		if went == t.peer {
			stop.MovedTo = ""
		}
		_ = tellStopped(t.ctx, t.host, t.peer, t.job.UUID, stop) // A peer that does not hear of it calls the replica late.
		return jobs.Result{Ending: jobs.Gone, Problem: "the guest has moved to " + went}
	}
	receipt, warnings, err := t.send()
	result.Warnings = warnings
	if transfer := t.Transfer(); transfer != nil {
		result.SentBytes = transfer.SentBytes
	}
	if err != nil {
		// Nothing ends a replica but its operator, or the guest's move.
		result.Ending, result.Problem = jobs.MayPass, err.Error()
		return result
	}
	receipt.Try, receipt.SentBytes = t.job.Tries+1, result.SentBytes
	result.Receipt = &receipt
	return result
}

// departure names the peer to which the guest has moved since its replica was added.
func (t *try) departure() (peer string, hasLeft bool) {
	record, _ := t.host.Guests().Load(t.job.UUID) // One that cannot be read keeps the round from the guest.
	if record.Departure == nil || record.Departure.Time.Before(t.job.Started) {
		return "", false
	}
	return record.Departure.Peer.NameIn(t.host.Settings().Config), true
}

func (t *try) send() (receipt control.Receipt, warnings []string, err error) {
	found, source, err := t.find(t.ctx)
	if err != nil {
		return receipt, nil, err
	}
	if err := CompleteTurn(t.ctx, t.host, t.peer, t.job); err != nil {
		return receipt, nil, err
	}
	client, err := dial(t.ctx, t.host, t.peer)
	if err != nil {
		return receipt, nil, err
	}
	defer client.Close()
	defer context.AfterFunc(t.ctx, client.Close)()
	warnings = t.trimOnce()
	if !t.isOfMove {
		client.Session.SetPriority(link.Background)
	}
	t.noteSession(client.Session)
	go protocol.LogOutages(client.Session, t.host.Log.WithField("job", t.job.ID))

	r := &round{
		peer: peer{client: client}, guest: source, spoolDir: t.host.StateDir, spoolLimit: t.spoolLimit,
		verifies: t.job.IsToVerify, report: func(now standing) { t.update(func() { t.standing = now }) },
	}
	r.quiesces = t.job.Quiesces
	var warning string
	reply, err := t.begin(r, found)
	if err == nil {
		err = t.withEncoder(r, reply, func(ctx context.Context) (err error) {
			receipt.Point, warning, err = r.run(ctx, reply.Replica.Files)
			return err
		})
	}
	if err != nil {
		return receipt, warnings, cmp.Or(context.Cause(t.ctx), err)
	}
	t.point = r.point
	receipt.InputBytes, receipt.IsVerified, receipt.Warning = r.standing.read, t.job.IsToVerify, warning
	receipt.MendedBytes = r.differences.unexplained * sums.ChunkSize
	receipt.UnjudgedBytes = r.differences.unjudged * sums.ChunkSize
	return receipt, append(warnings, found.leftOut...), nil
}

func (t *try) begin(r *round, found *description) (protocol.Reply, error) {
	offer, err := pipeline.Offer(t.host, nil, 0)
	if err != nil {
		return protocol.Reply{}, err
	}
	offer.Group = pipeline.OfferGroup(t.host, found.definition)
	begin := &protocol.RoundBegin{DedupOffer: offer, Name: found.definition.Name, Disks: found.offers}
	if !t.isOfMove {
		begin.Options = &protocol.GuestOptions{Autostarts: found.autostarts, Quiesces: t.job.Quiesces}
	}
	begin.IsPartial = t.isOfMove && t.job.ID == ""
	request, err := newRequest(t.host, t.peer, found.definition, begin.IsPartial)
	if err != nil {
		return protocol.Reply{}, err
	}
	request.Begin = begin
	reply, err := r.call(t.ctx, request)
	if err != nil {
		return reply, err
	}
	if len(reply.Replica.States) != len(found.offers) {
		return reply, errors.New("the peer's answer does not cover the disks")
	}
	for i, state := range reply.Replica.States {
		disk := found.offers[i]
		if state.CompareFrom != disk.Size {
			state.CompareFrom = max(0, min(state.CompareFrom, disk.Size)) / sums.ChunkSize * sums.ChunkSize
		}
		r.disks = append(r.disks, &diskPass{ReplicaDisk: disk, DiskState: state})
	}
	return reply, nil
}

// withEncoder runs the reducer and its controller for as long as use takes.
func (t *try) withEncoder(r *round, reply protocol.Reply, use func(context.Context) error) (err error) {
	ctx := r.client.Context()
	if r.encoder, err = pipeline.NewSender(ctx, t.host, t.host.Settings(), r.client, reply, nil); err != nil {
		return err
	}
	measured := func(now control.Moment) { t.update(func() { t.now = now }) }
	return r.encoder.Serve(r.client, func() error {
		return r.encoder.AdaptDuring(ctx, measured, func() error { return use(ctx) })
	})
}

// dial fails unless the peer keeps replicas.
func dial(ctx context.Context, host *local.Host, name string) (*protocol.Client, error) {
	client, err := protocol.DialAndGreet(ctx, host.Settings().Config, name)
	if err != nil {
		return nil, err
	}
	if !client.Extensions.Has(protocol.Replicas) {
		client.Close()
		return nil, fmt.Errorf("peer %s keeps no replicas; upgrade Handoff there to version 0.3.0 or later", name)
	}
	return client, nil
}
