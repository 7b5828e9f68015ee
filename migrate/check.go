package migrate

import (
	"context"

	"handoff/internal/control"
	"handoff/migrate/internal/advice"
	"handoff/migrate/internal/preflight"
)

// CheckMove says what would keep Move from moving a guest. It changes nothing on either host.
func (c Courier) CheckMove(ctx context.Context, domain string) (control.Check, error) {
	choice, err := preflight.Choose(ctx, c.sender(ctx).Host, c.Peer, domain)
	for _, texts := range [][]string{choice.Obstacles, choice.Warnings} {
		for i, text := range texts {
			texts[i] = advice.ForMove(text, choice.IsStopped)
		}
	}
	choice.WhyNotByReplica = advice.ForMove(choice.WhyNotByReplica, choice.IsStopped)
	if len(choice.Obstacles) == 0 {
		choice.Check.Flags = choice.Flags
	}
	return choice.Check, err
}
