package peerlink

import (
	"context"
	"errors"
	"io"
	"net"
	"time"

	"handoff/internal/link"
	"handoff/internal/syncx"
)

// No host knows whether its peer can dial it, so each keeps a standing connection to every peer that has an address.

const (
	// A TCP keepalive and its answer take 104 to 172 bytes, so this costs 0.45 to 0.75 MB a day.
	longestIdle = 20 * time.Second
	// The time between keepalives is halved for a NAT that forgets sooner, and doubled again after relaxAfter.
	shortestIdle = 2 * time.Second
	relaxAfter   = time.Hour
	// While the peer's sessions depend on the connection, its end must be noticed within seconds.
	busyIdle = time.Second

	leastPause = time.Second
	// unreachablePause is the longest wait before dialling a peer again that may depend on it.
	unreachablePause = 15 * time.Second
	// needlessPause is that for a peer which has refused the connection, or has its own to this host.
	needlessPause = 10 * time.Minute
	// For this long, a refusal may mean that the operator has yet to add this host there.
	pairingTime = time.Hour

	// maxCallbacks bounds the connections that one peer can have this host dial at once.
	maxCallbacks = 64
)

// A standingKeeper keeps the standing connection to one peer.
type standingKeeper struct {
	*peerLink
	idle time.Duration
	// dialling has a value for each callback that is being dialled. It is never closed.
	dialling chan struct{}
}

func (p *peerLink) keepStanding() {
	if p.links.hasServer.Wait(p.ctx) != nil {
		return
	}
	k := &standingKeeper{peerLink: p, idle: longestIdle, dialling: make(chan struct{}, maxCallbacks)}
	wasLost := false
	for upAt := time.Now(); p.ctx.Err() == nil; {
		standing, err := k.open()
		if err == nil {
			// The line is up, so it was a NAT that lost the last connection.
			if wasLost {
				k.idle = max(k.idle/2, shortestIdle)
			}
			wasLost = k.serve(standing)
			upAt = time.Now()
		} else {
			wasLost = false
		}
		k.pause(err, time.Since(upAt))
	}
}

var errOtherName = errors.New("the peer has the connection under its other name")

// hasStandingTo keeps two names of one host from displacing each other's connections.
func (l *Links) hasStandingTo(key link.Fingerprint) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range l.byName {
		if p.Fingerprint == key && p.standsBy.Load() {
			return true
		}
	}
	return false
}

func (k *standingKeeper) open() (*link.Standing, error) {
	if k.links.hasStandingTo(k.Fingerprint) {
		return nil, errOtherName
	}
	attempt := link.Attempt{IsRedial: true, ChecksPaths: true}
	socket, by, err := k.connectAmong(k.ctx, k.addresses(), attempt)
	if err != nil {
		return nil, err
	}
	conn := k.adopt(socket, by)
	conn.isIdle.Store(true)
	standing, err := link.StandBy(k.ctx, k.dialer(), conn)
	if err == nil || errors.Is(err, link.ErrCannotCall) {
		k.setCurrentPath(by)
	}
	return standing, err
}

// pause grows with the time for which there has been no connection.
func (k *standingKeeper) pause(failure error, downFor time.Duration) {
	longest := unreachablePause
	theirs, _ := k.links.calls.standingOf(k.Fingerprint)
	isRefused := errors.Is(failure, link.ErrStranger) || errors.Is(failure, link.ErrWrongKey)
	switch {
	case errors.Is(failure, link.ErrCannotCall):
		longest = needlessPause
		downFor += time.Minute // Its upgrade will take a while.
	case k.isBusy():
		longest = leastPause
	case theirs != nil, isRefused && downFor > pairingTime:
		longest = needlessPause
	}
	// Even a wake waits a little, so that a peer which hangs up at once cannot make this spin.
	select {
	case <-time.After(leastPause / 4):
	case <-k.ctx.Done():
	}
	if failure == nil {
		return
	}
	select {
	case <-time.After(min(max(downFor/10, leastPause), longest)):
	case <-k.wakeStanding:
	case <-k.ctx.Done():
	}
}

// isBusy reports whether the peer has sessions here, which need a callback if this host's uplink changes.
func (k *standingKeeper) isBusy() bool { return link.ServesPeer(k.links.server, k.Fingerprint) }

// serve answers calls until the connection ends. It reports whether that was lost on the way while it was idle.
func (k *standingKeeper) serve(standing *link.Standing) (wasLost bool) {
	k.standsBy.Store(true)
	defer k.standsBy.Store(false)
	ctx, cancel := context.WithCancel(context.Background())
	var cause error
	go func() {
		defer cancel()
		cause = k.answerCalls(standing)
	}()
	stop := context.AfterFunc(k.ctx, func() { standing.Socket.Close() })
	defer stop()
	defer standing.Socket.Close()
	k.keepAlive(ctx, standing.Socket.(*pathConn))
	return k.ctx.Err() == nil && !errors.Is(cause, io.EOF) && !k.isBusy()
}

func (k *standingKeeper) keepAlive(ctx context.Context, conn *pathConn) {
	const probes = 3
	var applied time.Duration
	relaxedAt := time.Now()
	fit := func() error {
		if time.Since(relaxedAt) > relaxAfter {
			k.idle = min(2*k.idle, longestIdle)
			relaxedAt = time.Now()
		}
		idle := k.idle
		if k.isBusy() {
			idle = busyIdle
		}
		if idle != applied {
			applied = idle
			keepAlive := net.KeepAliveConfig{Enable: true, Idle: idle, Interval: time.Second, Count: probes}
			_ = conn.SetKeepAliveConfig(keepAlive) // It fails only for a connection that has ended.
		}
		return nil
	}
	now := syncx.NewSignal()
	now.Raise()
	_ = syncx.Every(ctx, busyIdle, now, fit)
}

func (k *standingKeeper) answerCalls(standing *link.Standing) error {
	by := standing.Socket.(*pathConn).path
	for {
		token, err := standing.AwaitCall()
		if err != nil {
			return err
		}
		select {
		case k.dialling <- struct{}{}:
			k.links.running.Go(func() { k.callBack(token, by) })
		default: // The peer asks again.
		}
	}
}

func (k *standingKeeper) callBack(token link.Token, by path) {
	socket, err := k.dial(k.ctx, by, link.Attempt{})
	<-k.dialling
	if err == nil {
		// The session outlasts a change of the peer's address.
		link.CallBack(k.links.ctx, k.links.server, k.adopt(socket, by), token)
	}
}
