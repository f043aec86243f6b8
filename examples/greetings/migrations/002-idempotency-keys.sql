-- A client that did not get the response to a post sends it again with the same key.
ALTER TABLE greetings ADD COLUMN idempotency_key text;
CREATE UNIQUE INDEX greetings_by_idempotency_key ON greetings (author_id, idempotency_key);
