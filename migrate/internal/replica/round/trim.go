package round

import "handoff/internal/trim"

// trimOnce comes before a replica's first data. Each later trim would mark the free space as changed, and so give the
// next round more to read than it spares. The copy goes on whatever becomes of it.
func (t *try) trimOnce() (warnings []string) {
	if !t.job.Trims || t.job.Successes > 0 || t.job.SentBytes > 0 {
		return nil
	}
	guest := trim.NewGuest(t.host.Guests(), t.job.UUID)
	// A trim of disks fails only with the round's context, which the round's next step notices.
	warnings, _ = guest.Trim(t.ctx, trim.Scope{Disks: true, Excluded: t.job.Excluded})
	log := t.host.Log.WithField("job", t.job.ID)
	for _, warning := range warnings {
		log.WithField("problem", warning).Warn("a replica's guest is not fully trimmed")
	}
	return warnings
}
