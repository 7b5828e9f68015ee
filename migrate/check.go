package migrate

import (
	"context"

	"handoff/internal/control"
	"handoff/migrate/internal/preflight"
)

// CheckMove says what would keep Move from moving a guest. It changes nothing on either host.
func (c Courier) CheckMove(ctx context.Context, domain string) (control.Check, error) {
	choice, err := preflight.Choose(ctx, c.sender(ctx).Host, c.Peer, domain)
	return choice.Check, err
}
