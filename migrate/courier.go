package migrate

import (
	"context"
	"errors"
	"sync"
	"time"

	"handoff/adapt"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/reduce"
	"handoff/storage"
)

// A Courier sends a peer things ahead of a handoff. It needs no daemon on this host.
type Courier struct {
	Options
	Settings *config.Config
	Peer     string
	// Bandwidth caps it, in bytes a second, unless it is 0.
	Bandwidth int64
	// Progress, if not nil, is called a few times a second.
	Progress func(control.Moment)
}

// A Receipt says what a courier sent.
type Receipt struct {
	// Input came to Sent on the link.
	Input, Sent int64
	Warning     string
}

// An errand is a courier's session.
type errand struct {
	Courier
	settings *configuration
	channel  *channel
	answer   reply
	stream   *stream
}

// run offers the bases with the request, and calls send once the peer is ready for segments.
func (c Courier) run(ctx context.Context, ask *stockRequest, answered func(), send func(context.Context, *errand) error) (err error) {
	free, _, err := storage.FreeSpace(c.StateDir)
	if err != nil {
		return err
	}
	ask.HistoryBlocks, ask.Bases = historyWithin(free), offerBases(c.Catalog, ask.Bases)
	e := &errand{Courier: c, settings: &configuration{Config: c.Settings, cores: reduce.NewCores(c.Settings.Cores)}}
	if e.channel, err = dial(ctx, c.Settings, c.Peer); err != nil {
		return err
	}
	defer e.channel.close()
	defer context.AfterFunc(ctx, e.channel.close)()
	e.answer, err = e.channel.call(ctx, request{Stock: ask})
	if answered(); err != nil || ask.UUID == "" && e.answer.Received == nil {
		return err
	}
	if c.Bandwidth > 0 {
		e.channel.session.LimitBulk(c.Bandwidth)
	}
	if e.stream, err = newStream(e.channel.ctx, c.Options, e.settings, e.channel, e.answer, nil); err != nil {
		return err
	}
	defer e.stream.close()
	var running sync.WaitGroup
	defer running.Wait()
	defer e.channel.close()
	running.Go(func() {
		if err := e.stream.run(); e.channel.session.Context().Err() == nil {
			e.channel.end(err)
		}
	})
	if err = e.stream.ready.wait(e.channel.ctx); err == nil {
		err = send(e.channel.ctx, e)
	}
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case e.channel.session.Context().Err() != nil: // the peer's words explain why a lane broke
		<-e.channel.ctx.Done()
		return context.Cause(e.channel.ctx)
	}
	return err
}

// deliver sends all that produce writes, and has the peer put it away.
func (e *errand) deliver(ctx context.Context, produce func(reduce.Sink) error) (Receipt, error) {
	tuning, stop := context.WithCancel(ctx)
	var tuner sync.WaitGroup
	tuner.Go(func() {
		_ = every(tuning, nil, func() error {
			if now := e.stream.tune(adapt.Bulk, 0); e.Progress != nil {
				now.Seconds = time.Since(e.stream.began).Seconds()
				e.Progress(now)
			}
			return nil
		})
	})
	err := produce(e.stream)
	if err == nil {
		err = e.stream.Sync()
	}
	stop()
	if tuner.Wait(); err != nil {
		return Receipt{}, err
	}
	answer, err := e.channel.call(ctx, request{Stocked: &struct{}{}})
	stats := e.stream.Stats()
	return Receipt{stats.Input, stats.Sent, answer.Warning}, err
}

// Greet returns the peer's release of Handoff, if its libvirtd answers too.
func (c Courier) Greet(ctx context.Context) (string, error) {
	channel, err := dial(ctx, c.Settings, c.Peer)
	if err != nil {
		return "", err
	}
	defer channel.close()
	answer, err := channel.greet(ctx)
	return answer.Release, err
}

// Push gives the peer a base, or the rest of one that an earlier push began.
func (c Courier) Push(ctx context.Context, base storage.Base) (receipt Receipt, err error) {
	ask := &stockRequest{Name: base.Name}
	var images []*storage.Image
	for _, content := range []*storage.Indexed{&base.Disk, base.Memory} {
		if content == nil {
			continue
		}
		image, err := storage.OpenImage(content.Layer)
		if err != nil {
			return receipt, err
		}
		defer image.Close()
		part := storage.Part{ID: content.ID, Size: image.Size()}
		for extent := range image.Data() {
			part.Allocated += extent.Length
		}
		images, ask.Parts = append(images, image), append(ask.Parts, part)
	}
	err = c.run(ctx, ask, func() {}, func(ctx context.Context, e *errand) (err error) {
		if len(e.answer.Received) != len(images) {
			return errors.New("the peer's answer does not cover the base")
		}
		receipt, err = e.deliver(ctx, func(sink reduce.Sink) error {
			for i, image := range images {
				err := image.Scan(image.DataFrom(e.answer.Received[i]), func(offset int64, data []byte) error {
					return sink.Write(reduce.Space(i), offset, data)
				})
				if err != nil {
					return err
				}
			}
			return nil
		})
		return err
	})
	return receipt, err
}
