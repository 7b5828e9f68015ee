package source

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"handoff/migrate/commit"
	"handoff/migrate/internal/protocol"
)

// tellLimit bounds one try at telling the destination, so that an operator's
// decision or a new handoff never waits long behind it.
const tellLimit = 15 * time.Second

var errKeptThere = errors.New("an operator has discarded the destination's copy, so the guest stays here")

// Tell implements commit.SourceWorld.
func (s *Settlement) Tell(outcome commit.Outcome) error {
	s.outcome.Store(&outcome)
	if s.isForgotten {
		s.told.Set()
		return nil
	}
	reply, err := s.callSettle(outcome)
	// A peer that was removed is owed nothing, unless it holds the only copy.
	isExcused := outcome == commit.Stay && errors.Is(err, protocol.ErrNoSuchPeer)
	if err != nil && !isExcused {
		return fmt.Errorf("the guest belongs at the %s, and the destination has yet to confirm that: %w", outcome, err)
	}
	// Ours is then the only copy, and it is still whole.
	if outcome == commit.Move && s.record.IsStopped && strings.Contains(reply.Warning, commit.ErrConflict.Error()) {
		s.isRefused = true
		s.Progress.Warn(errKeptThere.Error())
		return errKeptThere
	}
	if reply.Warning != "" {
		s.Progress.Warn(reply.Warning)
	}
	for _, warning := range reply.Warnings {
		s.Progress.Warn(warning)
	}
	s.Scripts.HearPeer(reply.Scripts)
	s.told.Set()
	return nil
}

func (s *Settlement) callSettle(outcome commit.Outcome) (_ protocol.Reply, err error) {
	ctx, cancel := context.WithTimeout(s.Host.Lifetime, tellLimit)
	defer cancel()
	client := s.client
	s.client = nil
	if client == nil || client.Context().Err() != nil {
		settings := s.Host.Settings().Config
		name, isPeer := s.Other().Find(settings)
		// Another host that has taken its name knows of no such handoff, and would seem to confirm it.
		if !isPeer && outcome == commit.Move {
			return protocol.Reply{}, fmt.Errorf("peer %s: %w", name, protocol.ErrNoSuchPeer)
		}
		client, err = protocol.Dial(ctx, settings, name)
		if err != nil {
			return protocol.Reply{}, err
		}
	}
	defer client.Close()
	request := protocol.SettleRequest{ID: s.ID, Outcome: outcome}
	if s.record.IsStopped {
		request.StoppedGuest = s.UUID
	}
	return client.Call(ctx, protocol.Request{Settle: &request})
}
