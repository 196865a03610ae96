// Package notice carries remarks for the user from the code that serves a request to its caller, while the request
// runs. The receiver travels in the request's context, so any request can have notices, whatever its result.
package notice

import (
	"context"

	"github.com/ringvault/ringvault/client"
)

type receiverKey struct{}

// WithReceiver returns a context whose notices go to receive, which must be safe for concurrent use.
func WithReceiver(ctx context.Context, receive func(client.Notice)) context.Context {
	return context.WithValue(ctx, receiverKey{}, receive)
}

// Send gives a notice to the receiver of ctx, if it has one.
func Send(ctx context.Context, n client.Notice) {
	if receive, ok := ctx.Value(receiverKey{}).(func(client.Notice)); ok {
		receive(n)
	}
}
