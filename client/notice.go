package client

// Notice is a remark for the user that the peer makes while a request runs. List and Diff, whose results have no
// Outcome, give their notices in this way.
type Notice struct {
	Text string `json:"text"`
	// Waiting marks a notice that names members which hold the request up. It says nothing about the result.
	Waiting bool `json:"waiting"`
}

// WithNotices gives a client of the same peer that calls each for the notices of every request.
func (c *Client) WithNotices(each func(Notice)) *Client { return &Client{dir: c.dir, notice: each} }
