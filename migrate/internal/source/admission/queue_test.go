package admission

import (
	"context"
	"testing"

	"handoff/internal/syncx"
)

func TestTurnsComeInOrder(t *testing.T) {
	line := Queue{limit: 1}
	var places []*syncx.Latch
	var leave []func()
	for range 4 {
		ctx, cancel := context.WithCancel(t.Context())
		places, leave = append(places, line.Join(ctx)), append(leave, cancel)
	}
	if !places[0].IsSet() || places[1].IsSet() {
		t.Fatal("the first is not alone")
	}
	leave[1]()
	leave[0]()
	<-places[2].Done()
	if places[3].IsSet() {
		t.Error("the last went before its turn")
	}
	line.SetLimit(9)
	if !places[3].IsSet() {
		t.Error("a higher limit let nobody in")
	}
}
