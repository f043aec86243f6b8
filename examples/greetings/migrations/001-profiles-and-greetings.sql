CREATE TABLE profiles (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  -- A subject is unique only within its issuer, and a username can change or be given to someone else.
  issuer text NOT NULL,
  subject text NOT NULL,
  username text NOT NULL,
  company text,
  created_at timestamptz NOT NULL DEFAULT now(),
  UNIQUE (issuer, subject)
);
CREATE INDEX profiles_by_company ON profiles (company, id);

CREATE TABLE greetings (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  author_id uuid NOT NULL REFERENCES profiles,
  -- The author's company when they wrote it. Its admins moderate it, wherever the author goes later.
  company text,
  text text NOT NULL CHECK (text <> ''),
  created_at timestamptz NOT NULL DEFAULT now()
);
