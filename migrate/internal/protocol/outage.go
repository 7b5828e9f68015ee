package protocol

import (
	"errors"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"handoff/internal/control"
	"handoff/internal/link"
	"handoff/internal/syncx"
)

// Each begins the error of a link that has failed.
const (
	cannotReach = "cannot reach peer "
	lostPeer    = "lost peer "
)

// outageAfter allows for a heartbeat that is late, and for one that is lost.
const outageAfter = 3 * time.Second

// IsLinkFailure goes by the words, since they are all that is left of an error that has passed through libvirt.
func IsLinkFailure(err error) bool {
	return strings.Contains(err.Error(), cannotReach) || strings.Contains(err.Error(), lostPeer)
}

// IsDistrust reports whether an error means that the hosts are not each other's peers.
func IsDistrust(err error) bool {
	for _, refusal := range []error{link.ErrStranger, link.ErrWrongKey, link.ErrUntrusted, ErrNoSuchPeer} {
		if errors.Is(err, refusal) || strings.Contains(err.Error(), refusal.Error()) {
			return true
		}
	}
	return false
}

// OutageOf returns nil while the peer is heard, and once the session has ended.
func OutageOf(session *link.Session) *control.Outage {
	silence := session.Silence()
	if silence < outageAfter || session.Context().Err() != nil {
		return nil
	}
	left := max(0, link.TimeoutOf(session)-silence)
	return &control.Outage{Seconds: silence.Seconds(), SecondsLeft: left.Seconds()}
}

// LogOutages returns when the session has ended.
func LogOutages(session *link.Session, log logrus.FieldLogger) {
	var last *control.Outage
	_ = syncx.Every(session.Context(), time.Second/2, nil, func() error {
		now := OutageOf(session)
		if now != nil && last == nil {
			log.WithField("seconds_left", int(now.SecondsLeft)).Warn("the link is down")
		} else if now == nil && last != nil && session.Context().Err() == nil {
			log.WithField("seconds_down", int(last.Seconds)).Info("the link is up again")
		}
		last = now
		return nil
	})
}
